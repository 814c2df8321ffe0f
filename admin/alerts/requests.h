/* The commands of `liquidctl alert`, and `liquidctl events`. admin/control/commands.h has the
 * rules. */
#pragma once

#include <jansson.h>

#include "volume/volume.h"

int request_alert_list(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                       struct error *err);
int request_alert_test(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                       struct error *err);

/* "id": of an alert that stands. */
int request_alert_ack(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                      struct error *err);
int request_events(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                   struct error *err);

/* Makes an event of a command that has changed the volume. */
void request_record(struct volume *volume, const json_t *request);

/* A volume's state as JSON. liquidctl, liquidfsck, the metrics and health_command all tell of it
 * from this one document; liquidctl(1) lists its keys. */
#pragma once

#include "volume/volume.h"

/* Fills `status` from what is known, without a request to any node. */
int status_take(struct volume *volume, json_t *status, struct error *err);

/* Adds "health", "summary", "consequence", "action" and "warnings", judging by the rest alone. */
void status_judge(json_t *status);

/* Appends the status in the text format of Prometheus, with figures for each node. */
void status_metrics(struct volume *volume, const json_t *status, struct buffer *out);

/* Where the file, or all below the directory, is stored, and how safe it is. */
int status_info(struct volume *volume, uint64_t ino, json_t *info, const struct cancel *cancel,
                struct error *err);

const char *status_class_name(enum object_class class);

/* To standard output: all of a status, or just its health and what that means. */
void status_print(const json_t *status);
void status_print_verdict(const json_t *status);

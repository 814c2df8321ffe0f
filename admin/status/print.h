/* A status for people, in the manner of `zpool status`. It is for a client, which has only the
 * JSON of the reply. All print to standard output. */
#pragma once

#include <jansson.h>

/* In an owner's words. The second adds the codes, the objects and the arithmetic. */
void status_print(const json_t *status);
void status_print_verbose(const json_t *status);

/* Only the health, and what that means. */
void status_print_verdict(const json_t *status);

/* Only the alerts, each with all of its action. */
void status_print_alerts(const json_t *status);

/* One line, as monitoring plugins print it. Returns their exit status. */
int status_print_check(const json_t *status);

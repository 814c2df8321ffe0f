/* A status for people, in the manner of `zpool status`. It is for a client, which has only the
 * JSON of the reply. Both print to standard output. */
#pragma once

#include <jansson.h>

void status_print(const json_t *status);

/* Only the health, and what that means. */
void status_print_verdict(const json_t *status);

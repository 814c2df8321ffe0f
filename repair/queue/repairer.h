/* The background thread that repairs, moves and scrubs objects, each when its turn comes. */
#pragma once

#include "repair/volume.h"

int repairer_open(struct volume *volume, struct error *err);
void repairer_start(struct volume *volume);
void repairer_stop(struct volume *volume);
void repairer_close(struct volume *volume);

/* Something has changed that may bear on the queue. Safe under any lock. */
void repairer_wake(struct volume *volume);

/* The state directory: its lock, and the mark that it bears until it is complete. */
#pragma once

#include "state/shared.h"

/* Both set shared->dir and take the lock. */
int directory_open(struct shared_state *shared, const char *dir, struct error *err);
int directory_create(struct shared_state *shared, const char *dir, struct error *err);

int directory_finish(struct shared_state *shared, struct error *err);

/* Removes an unfinished volume, and drops the lock. */
void directory_close(struct shared_state *shared);

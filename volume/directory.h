/* VOLUME as a directory: its lock, and the mark that it bears until it is complete. */
#pragma once

#include "volume/volume.h"

/* Both set volume->dir and take the lock. */
int directory_open(struct volume *volume, const char *dir, struct error *err);
int directory_create(struct volume *volume, const char *dir, struct error *err);

int directory_finish(struct volume *volume, struct error *err);

/* Removes an unfinished volume, and drops the lock. */
void directory_close(struct volume *volume);

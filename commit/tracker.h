/* A follower's thread, which replays each new commit. */
#pragma once

#include "meta/log.h"
#include "volume/volume.h"

int tracker_open(struct volume *volume, struct error *err);
void tracker_start(struct volume *volume);
void tracker_stop(struct volume *volume);
void tracker_close(struct volume *volume);

/* Catches up now. */
int tracker_update(struct volume *volume, const struct cancel *cancel, struct error *err);

/* Set it before starting. It is told of each change once the commit is in place, without any
 * lock. An ino of 0 means that anything may have changed, even what an object id stands for. */
void tracker_watch(struct volume *volume, meta_changed_fn *changed, void *context);

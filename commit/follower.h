/* A follower's thread, which replays each new commit. */
#pragma once

#include "meta/log.h"
#include "state/shared.h"

struct cluster;
struct fence;
struct publisher;
struct tracker;

int tracker_open(struct shared_state *shared, struct cluster *cluster, struct fence *fence,
                 struct publisher *publisher, struct tracker **out, struct error *err);
void tracker_start(struct tracker *tracker);
void tracker_stop(struct tracker *tracker);
void tracker_close(struct tracker *tracker);

/* Catches up now. */
int tracker_update(struct tracker *tracker, const struct cancel *cancel, struct error *err);

/* Set it before starting. It is told of each change once the commit is in place, without any
 * lock. An ino of 0 means that anything may have changed, even what an object id stands for. */
void tracker_watch(struct tracker *tracker, meta_changed_fn *changed, void *context);

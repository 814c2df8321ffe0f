/* A follower's thread, which replays each new commit. */
#pragma once

#include "meta/log.h"
#include "state/shared.h"

struct cluster;
struct fence;
struct publisher;
struct follower;

struct follower *follower_open(struct shared_state *shared, struct cluster *cluster,
                               struct fence *fence, struct publisher *publisher);
void follower_start(struct follower *follower);
void follower_stop(struct follower *follower);
void follower_close(struct follower *follower);

/* Catches up now. */
int follower_update(struct follower *follower, const struct cancel *cancel, struct error *err);

/* Set it before starting. It is told of each change once the commit is in place, and must not
 * wait. An ino of 0 means that anything may have changed, even what an object id stands for. */
void follower_watch(struct follower *follower, meta_changed_fn *changed, void *context);

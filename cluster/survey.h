/* What a follower adds to cluster_survey(). */
#pragma once

#include "state/shared.h"

struct cluster;

/* A listing lacks what the writer has rightly deleted, so a follower may compare it only with a
 * tree that is no older than the listing. This brings the tree up to what the nodes showed at
 * `since_ms`, by os_now_ms(), or later. If it returns false, the listing is not used. */
typedef bool catch_up_fn(void *context, int64_t since_ms, const struct cancel *cancel);

/* Set it before starting. It is called without any lock. */
void survey_set_catch_up(struct cluster *cluster, catch_up_fn *catch_up, void *context);

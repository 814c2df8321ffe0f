/* What a follower adds to cluster_survey(). */
#pragma once

#include "volume/volume.h"

/* A listing lacks what the writer has rightly deleted, so a follower may compare it only with a
 * tree that is no older than the listing. This brings the tree up to what the nodes showed at
 * `since_ms`, by clock_ms(), or later. If it returns false, the listing is not used. */
typedef bool catch_up_fn(struct volume *volume, int64_t since_ms, const struct cancel *cancel);

/* Set it before starting. It is called without any lock. */
void survey_set_catch_up(struct volume *volume, catch_up_fn *catch_up);

/* What a recovery would find, without recovering. Both calls work in a temporary VOLUME below
 * recovery->dir, write nothing to any node and fence nobody. liquidfsck(8) lists the keys of their
 * replies. Finding damage is no failure. */
#pragma once

#include "volume/recover.h"

/* Every commit that the nodes hold, oldest first, and whether its data is whole. */
int inspect_commits(const struct recovery *recovery, json_t *reply, struct job *job,
                    struct error *err);

/* Takes the commit that the recovery would, and reads all of its data. */
int inspect_drill(const struct recovery *recovery, json_t *reply, struct job *job,
                  struct error *err);

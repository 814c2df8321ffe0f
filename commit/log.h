/* Whether the log that a head names could be read back, going by the records. */
#pragma once

#include "cluster/fence/quorum.h"

struct publisher;

/* Sets `readable` if all of it lies in current groups and can be decoded: from the nodes that have
 * not failed on `view`, or without one, from those that are not gone. An older group counts while
 * the log should stay there. */
int log_is_readable(struct publisher *publisher, const struct head *head,
                    const struct quorum_view *view, bool *readable, struct error *err);

/* Whether the log should stay for now, because a checkpoint would survive fewer losses than some of
 * its objects. That is judged by the nodes that are up, or by what a written `checkpoint` has. */
bool log_should_stay(struct publisher *publisher, const struct head *head,
                     const struct head *checkpoint);

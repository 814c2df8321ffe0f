/* The last commit on the nodes: whether they really hold it, giving it to those that missed it, and
 * deleting the files that it has outdated. Each view must have passed fence_ask(). */
#pragma once

#include "commit/internal.h"

/* Whether a recovery from the nodes would give `head`, which was the last before the view was
 * listed. -ENOLINK if they have lost a part of it, which the next commit then sends again; -ENODATA
 * if that part may be on nodes that are away, and -EHOSTUNREACH if a majority is away. */
int verify_commit(struct publisher *publisher, const struct head *head, struct quorum_view *view,
                  struct error *err);

/* The same for its effect alone, and only if a node lacks the head. */
void verify_if_in_doubt(struct publisher *publisher, const struct head *head,
                        struct quorum_view *view);

/* Reads the start of the oldest and of the newest object of the log, since nodes may list files
 * that they no longer serve, as an archive does. -ENOLINK as above. */
int verify_log_reads(struct publisher *publisher, const struct head *head,
                     const struct cancel *cancel, struct error *err);

/* Whether the last commit has the present roster. Appends that to `roster` unless NULL. */
bool roster_is_published(struct publisher *publisher, struct buffer *roster);

/* These need the commit lock. After a scrub, spreading also replaces damaged copies. Pruning waits
 * until a node has more than `slack` outdated files. */
void heads_scrub(struct publisher *publisher, struct quorum_view *view);
void heads_spread(struct publisher *publisher, struct quorum_view *view);
void heads_prune(struct publisher *publisher, struct quorum_view *view, size_t slack);

/* The objects of a commit's log: reading them, and judging from the database whether one could. */
#pragma once

#include "cluster/fence/quorum.h"

/* Why a commit cannot be read. */
enum failure_cause {
    CAUSE_LOCAL,   /* nothing that the nodes did: a full disk here, say, or an interrupt */
    CAUSE_REFUSED, /* it may well read once nodes stop answering with errors */
    CAUSE_ABSENT,  /* it may well read once missing nodes return */
    CAUSE_DAMAGE,  /* the nodes that answer prove that it cannot be read */
};

/* Reads up to `max_bytes` of an object, and appends them to `spool` unless that is NULL. Sets
 * *cause if it fails. */
int log_read(struct shared_state *shared, struct cluster *cluster, const struct log_entry *entry,
             uint64_t max_bytes, struct spool *spool, enum failure_cause *cause,
             const struct cancel *cancel, struct error *err);

/* Sets `readable` if the whole log lies in current groups and can be decoded: from the nodes that
 * have not failed in `view`, or without one, from those that are not gone. An older group counts
 * while the log should stay there. */
int log_is_readable(struct meta *meta, struct cluster *cluster, const struct head *head,
                    const struct quorum_view *view, bool *readable, struct error *err);

/* Whether the log should stay for now, because a checkpoint would survive fewer losses than some of
 * its objects. That is judged by the nodes that are up, or by what a written `checkpoint` has. */
bool log_should_stay(struct meta *meta, struct cluster *cluster, const struct head *head,
                     const struct head *checkpoint);

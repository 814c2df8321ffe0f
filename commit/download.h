/* Fetching one object of a commit's log, and telling whose fault a failure is. */
#pragma once

#include "cluster/fence/head.h"
#include "state/shared.h"

struct publisher;

/* Why a commit cannot be read. */
enum obstacle {
    OBSTACLE_OTHER,   /* nothing that the nodes did: a full disk here, say, or an interrupt */
    OBSTACLE_REFUSED, /* it may well read once nodes stop answering with errors */
    OBSTACLE_ABSENT,  /* it may well read once missing nodes return */
    OBSTACLE_DAMAGE,  /* the nodes that answer prove that it cannot be read */
};

/* Appends the object's records to `spool`. Sets *obstacle if it fails. */
int download_log_entry(struct publisher *publisher, const struct log_entry *entry,
                       struct spool *spool, enum obstacle *obstacle, struct job *job,
                       struct error *err);

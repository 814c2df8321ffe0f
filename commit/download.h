/* Fetching one object of a commit's log, and telling whose fault a failure is. */
#pragma once

#include "cluster/fence/head.h"
#include "state/shared.h"

struct publisher;

/* Why a commit cannot be read. */
enum failure_cause {
    CAUSE_LOCAL,   /* nothing that the nodes did: a full disk here, say, or an interrupt */
    CAUSE_REFUSED, /* it may well read once nodes stop answering with errors */
    CAUSE_ABSENT,  /* it may well read once missing nodes return */
    CAUSE_DAMAGE,  /* the nodes that answer prove that it cannot be read */
};

/* Appends the object's records to `spool`. Sets *cause if it fails. */
int download_log_entry(struct publisher *publisher, const struct log_entry *entry,
                       struct spool *spool, enum failure_cause *cause, struct job *job,
                       struct error *err);

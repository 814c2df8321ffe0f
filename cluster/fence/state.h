/* What a VOLUME remembers of the commits: the head that its tree stands on, and every claim and
 * head that it may have sent since. It is one note in the database. */
#pragma once

#include "cluster/fence/head.h"
#include "meta/meta.h"

#define LEDGER_SENT_MAX 32

struct ledger {
    struct head head; /* the last that was published, or replayed */
    uint8_t roster_hash[HASH128_BYTES];

    /* A claim or head above the floor that this VOLUME did not send makes it stale. */
    struct stamp floor;
    struct stamp sent[LEDGER_SENT_MAX]; /* the last of each generation, oldest first */
    size_t sent_count;
    uint64_t generation; /* the next claim's is higher */

    /* The head is another writer's, and what is kept here has not been published. */
    bool inherited;
    uint64_t kept_generation;

    /* Of a head that this VOLUME published: */
    uint64_t era;
    int64_t published_ms; /* in volume time */
    bool durable;         /* a majority is known to have synced it */
};

int ledger_load(struct meta *meta, struct ledger *out, struct error *err);

/* Durable with the next flush. */
int ledger_save(struct meta *meta, const struct ledger *ledger, struct error *err);

void ledger_record(struct ledger *ledger, const struct stamp *stamp);
bool ledger_has_sent(const struct ledger *ledger, const struct stamp *stamp);

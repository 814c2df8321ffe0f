/* What a state directory remembers of the commits: the one that its tree stands on, and every claim
 * and head that it may have sent since. It is one note in the database, private to the fence. */
#pragma once

#include "cluster/fence/head.h"
#include "meta/meta.h"

#define FENCE_STATE_NOTE "commit.ledger"
#define FENCE_SENT_MAX 32

struct fence_state {
    struct commit_info commit; /* the last that was published or replayed, */
    struct head head;          /* and its head */
    uint64_t kept_generation;  /* for the next head */

    /* A claim or head above the floor that this state directory did not send makes it stale. */
    struct stamp floor;
    struct stamp sent[FENCE_SENT_MAX]; /* the last of each generation, oldest first */
    size_t sent_count;
    uint64_t generation; /* the next claim's is higher */
};

void fence_state_encode(const struct fence_state *state, struct buffer *out);
int fence_state_load(struct meta *meta, struct fence_state *out, struct error *err);

/* Durable with the next flush. */
int fence_state_save(struct meta *meta, const struct fence_state *state, struct error *err);

void fence_state_record(struct fence_state *state, const struct stamp *stamp);
bool fence_state_has_sent(const struct fence_state *state, const struct stamp *stamp);

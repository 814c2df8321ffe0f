/* Which objects of a placement group lack which fragments, in space that does not depend on the
 * number of objects.
 *
 * Repair goes through the objects in a fixed order, round after round. `done` counts how much it
 * has repaired so far. When a slot's node is declared lost, every object lacks that slot's
 * fragment. The slot is then *marked*: it is whole again once `done` has grown by one round.
 *
 * So the next object to be repaired lacks the fragments of all marked slots. Each time that repair
 * passes the oldest mark, the objects that follow lack one fragment fewer.
 *
 * A slot is `dead` from its node's failure until the node is declared lost. Its fragments are gone,
 * but repair does not know that yet. */
#pragma once

#include "util/base.h"

struct damage_slot {
    double whole_at;
    uint16_t older, newer;
    bool marked, dead;
};

struct damage {
    double done, round;
    uint32_t n;
    uint32_t marked;  /* fragments that the next object is known to lack */
    uint32_t exposed; /* fragments that it really lacks */
    /* n + 1 of them. The marked ones form a circular list by age, anchored in the extra one. */
    struct damage_slot *slots;
};

/* Makes every object whole. `round`, `n` and `slots` must be set. */
void damage_clear(struct damage *damage);

/* Adds `weight` times the share of the objects that really lack f fragments to shares[f]. */
void damage_add_shares(const struct damage *damage, double weight, double *shares);

static inline uint32_t damage_oldest(const struct damage *damage)
{
    return damage->slots[damage->n].newer;
}

/* How much more must be repaired before the oldest mark goes. */
static inline double damage_first_cohort(const struct damage *damage)
{
    return damage->slots[damage_oldest(damage)].whole_at - damage->done;
}

/* A slot's node fails. Returns whether the next object lacks more than it did. */
static inline bool damage_fail(struct damage *damage, uint32_t index)
{
    struct damage_slot *slot = &damage->slots[index];

    slot->dead = true;
    damage->exposed += !slot->marked;
    return !slot->marked;
}

static inline void damage_unmark(struct damage *damage, struct damage_slot *slot)
{
    damage->slots[slot->older].newer = slot->newer;
    damage->slots[slot->newer].older = slot->older;
    slot->marked = false;
    damage->marked--;
}

/* An empty node takes the place of a dead one. */
static inline void damage_declare(struct damage *damage, uint32_t index)
{
    struct damage_slot *slot = &damage->slots[index], *ring = &damage->slots[damage->n];

    if (slot->marked)
        damage_unmark(damage, slot);
    *slot = (struct damage_slot){
        .whole_at = damage->done + damage->round,
        .older = ring->older,
        .newer = (uint16_t)damage->n,
        .marked = true,
    };
    damage->slots[ring->older].newer = (uint16_t)index;
    ring->older = (uint16_t)index;
    damage->marked++;
}

/* Repairs until `done` has been reached or all is whole. */
static inline void damage_repair_to(struct damage *damage, double done)
{
    while (damage->marked > 0) {
        struct damage_slot *slot = &damage->slots[damage_oldest(damage)];

        if (slot->whole_at > done) {
            damage->done = done;
            return;
        }
        damage->exposed -= !slot->dead;
        damage_unmark(damage, slot);
    }
    damage->done = 0;
}

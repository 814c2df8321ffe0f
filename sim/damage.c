#include "sim/damage.h"

#include <string.h>

void damage_clear(struct damage *damage)
{
    struct damage_slot *ring = &damage->slots[damage->n];

    memset(damage->slots, 0, (damage->n + 1) * sizeof(*damage->slots));
    ring->older = ring->newer = (uint16_t)damage->n;
    damage->done = 0;
    damage->marked = damage->exposed = 0;
}

void damage_add_shares(const struct damage *damage, double weight, double *shares)
{
    uint32_t missing = damage->exposed;
    double from = damage->done;

    for (uint32_t i = damage_oldest(damage); i != damage->n; i = damage->slots[i].newer) {
        const struct damage_slot *slot = &damage->slots[i];

        shares[missing] += weight * (slot->whole_at - from) / damage->round;
        from = slot->whole_at;
        missing -= !slot->dead;
    }
    shares[missing] += weight * (damage->done + damage->round - from) / damage->round;
}

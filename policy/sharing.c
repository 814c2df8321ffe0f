#include "policy/sharing.h"

#include "util/mem.h"

static int descending(const void *a, const void *b)
{
    uint32_t left = *(const uint32_t *)a, right = *(const uint32_t *)b;

    return (left < right) - (left > right);
}

/* The fragments in each place, the most first; n numbers, to be freed. */
static uint32_t *count_held(const uint32_t *places, uint32_t n, const struct slots *absent)
{
    uint32_t *held = xcalloc(n, sizeof(*held));

    for (uint32_t slot = 0; slot < n; slot++)
        held[places[slot]] += !slots_has(absent, slot);
    qsort(held, n, sizeof(*held), descending);
    return held;
}

uint32_t sharing_survived(const uint32_t *places, uint32_t n, const struct slots *absent,
                          uint32_t spare)
{
    uint32_t *held = count_held(places, n, absent), survived = 0;

    while (survived < n && held[survived] > 0 && held[survived] <= spare)
        spare -= held[survived++];
    free(held);
    return survived;
}

struct sharing sharing_of(const uint32_t *disks, uint32_t n, uint32_t tolerance)
{
    static const struct slots none;
    uint32_t *held = count_held(disks, n, &none);
    struct sharing sharing = {
        .largest = held[0],
        .survived = sharing_survived(disks, n, &none, tolerance),
    };

    for (; sharing.disks < n && held[sharing.disks] > 0; sharing.disks++)
        sharing.fatal += held[sharing.disks] > MAX(tolerance, 1);
    free(held);
    return sharing;
}

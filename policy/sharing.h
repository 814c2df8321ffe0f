/* What it means for a code that several of its slots lie on one disk, and so fail together. Pure
 * functions. */
#pragma once

#include "util/slots.h"

struct sharing {
    uint32_t disks;
    uint32_t largest;  /* the most slots on one disk */
    uint32_t fatal;    /* shared disks whose loss alone loses data */
    uint32_t survived; /* losses of disks that a whole object is sure to survive */
};

/* `disks` gives the disk of each of `n` slots, as a number below n. An object survives `tolerance`
 * missing fragments. */
struct sharing sharing_of(const uint32_t *disks, uint32_t n, uint32_t tolerance);

/* Whether failures are counted in disks. If one disk's loss is fatal anyway, that count is zero
 * whatever happens, and says nothing. Nodes are counted then, and the odds say so. */
static inline bool sharing_counts_disks(const struct sharing *sharing)
{
    return sharing->largest > 1 && sharing->fatal == 0;
}

/* How many disks or domains may fail, the worst first, if an object lacks `absent` and can spare
 * `spare` more fragments. `places` gives each slot's, as a number below n. */
uint32_t sharing_survived(const uint32_t *places, uint32_t n, const struct slots *absent,
                          uint32_t spare);

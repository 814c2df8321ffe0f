/* A narrow Reed-Solomon code for the small files of a wide volume. Its groups are laid side by
 * side over all the nodes, each spread evenly over the failure domains, and repaired promptly. */
#pragma once

#include "policy/plan.h"

#define NARROW_DEFAULT_K 8

struct narrow_code {
    uint32_t n, k;
    uint32_t groups;    /* enough to cover every node */
    double mttdl_years; /* of all the groups together */
    /* The chance that every group survives if random nodes are lost at once, as many as two thirds
     * of the wide code's n - k. */
    double burst_survival;
};

/* Finds the least n for `k` that satisfies both of these:
 *
 * - It meets the wide plan's goal with that plan's lost_after, even while the largest failure
 *   domain is down.
 * - Its burst_survival is at least 99.9%.
 *
 * Returns false if that n would be more than half of the volume's nodes. */
bool narrow_choose(const struct repair_plan *wide, uint32_t k, struct narrow_code *out);

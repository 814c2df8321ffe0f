/* A narrow Reed-Solomon code for the small files of a wide volume. Its groups are laid side by
 * side over all the nodes, each spread evenly over the failure domains, and repaired promptly. */
#pragma once

#include "policy/plan.h"

#define NARROW_DEFAULT_K 8

struct narrow_code {
    uint32_t n, k;
    uint32_t groups;    /* enough to cover every node */
    double mttdl_years; /* of all the groups together */
    /* The chance that every group outlives the sudden loss of two thirds of the wide code's r. */
    double burst_survival;
};

/* Finds the least n for `k` source symbols that meets the wide plan's goal with its timer, even
 * without a group's share of the largest domain, and whose burst_survival is at least 99.9%.
 * Returns false if no such code is at most half as wide as the volume. */
bool narrow_choose(const struct repair_plan *wide, uint32_t k, struct narrow_code *out);

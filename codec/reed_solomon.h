/* The Cauchy Reed-Solomon code. Repair symbol x is the sum over j < k of source symbol j divided
 * by x XOR j. Stored data depends on this. */
#pragma once

#include "codec/kernel.h"

#pragma GCC visibility push(hidden)

/* Fills a matrix of k columns that takes the first k symbols of `have` to those of `want`, one
 * for each row. All these ids are distinct. */
void codec_reed_solomon_solve(struct gf_matrix *matrix, const uint32_t *have, const uint32_t *want);

#pragma GCC visibility pop

/* Solves RaptorQ's equations for one set of symbol ids, without touching any data. raptorq.h says
 * what the rows and columns are.
 *
 * (1) Peeling puts most columns in an order in which one row gives each from earlier columns and
 *     from a few, about 2.5 times the root of k, that are set aside as inactive.
 * (2) Following that order with the inactive columns taken as zero gives each column a partial
 *     value, and leaves a residue in each row that was not used.
 * (3) A column's true value is its partial value plus a sum of some seeds. There are as many seeds
 *     as inactive columns. Most are just the residue of a spare binary row.
 * (4) The remaining seeds, at most H, come from the HDPC rows. Only they need multiplications. */
#pragma once

#include "codec/arena.h"
#include "codec/kernel.h"
#include "codec/raptorq.h"

#pragma GCC visibility push(hidden)

#define NO_ROW UINT32_MAX

struct solver {
    struct arena arena;
    struct raptorq_code code;

    /* The binary rows: LDPC, padding, then one for each symbol at hand. */
    uint32_t row_count, first_symbol_row;
    uint32_t *row_start, *row_columns;
    uint8_t (*hdpc_rows)[2]; /* raptorq_hdpc_rows() of each column that has them. */

    uint32_t *pivot_row; /* By column; NO_ROW for an inactive one. */
    uint32_t *peeled, peeled_count;
    uint32_t *inactive, seed_count;
    bool *row_is_pivot;

    uint32_t *seed_row; /* By seed: the row whose residue it is, or NO_ROW. */
    size_t set_words;
    uint64_t *seed_sets; /* By column: the bit set of the seeds in (3). */

    /* A row for each seed that has no seed_row, in order. The columns stand for the other seeds,
     * the H sums of the HDPC recurrence over the partial values, and its final value. */
    struct gf_matrix hdpc_solution;
};

struct row {
    const uint32_t *begin, *end;
};

static inline struct row solver_row(const struct solver *solver, uint32_t row)
{
    return (struct row){ solver->row_columns + solver->row_start[row],
                         solver->row_columns + solver->row_start[row + 1] };
}

static inline uint64_t *solver_seed_set(const struct solver *solver, uint32_t column)
{
    return solver->seed_sets + column * solver->set_words;
}

/* Sets `set` to the sum of the seed sets of a row's columns. */
void raptorq_sum_seed_sets(const struct solver *solver, struct row row, uint64_t *set);

/* Returns 0, -EAGAIN or -ENOMEM. The ids are distinct and in range. Whatever the result, the
 * caller frees the solver's arena. */
int raptorq_solve(struct solver *solver, uint32_t k, const uint32_t *have, uint32_t have_count);

/* Step (1), for raptorq_solve(). Returns 0 or -ENOMEM. */
int raptorq_peel(struct solver *solver);

#pragma GCC visibility pop

#include "codec/solver.h"

#include <errno.h>
#include <string.h>

static bool set_has(const uint64_t *set, size_t member)
{
    return set[member / 64] >> member % 64 & 1;
}

static void set_flip(uint64_t *set, size_t member)
{
    set[member / 64] ^= UINT64_C(1) << member % 64;
}

static void set_add(uint64_t *set, const uint64_t *other, size_t words)
{
    for (size_t word = 0; word < words; word++)
        set[word] ^= other[word];
}

static int build_rows(struct solver *solver, const uint32_t *have, uint32_t have_count)
{
    const struct raptorq_code *code = &solver->code;
    uint32_t end = 0, hdpc_columns = code->padded_k + code->s - 1;

    solver->first_symbol_row = code->s + code->padded_k - code->k;
    solver->row_count = solver->first_symbol_row + have_count;
    ARENA_NEW(&solver->arena, solver->row_start, solver->row_count + 1);
    ARENA_NEW(&solver->arena, solver->row_columns,
              raptorq_ldpc_entries(code) + (size_t)solver->row_count * RAPTORQ_MAX_DEGREE);
    ARENA_NEW(&solver->arena, solver->hdpc_rows, hdpc_columns);
    if (solver->arena.failed)
        return -ENOMEM;
    for (uint32_t row = 0; row < solver->row_count; row++) {
        uint32_t *columns = solver->row_columns + end;

        if (row < code->s)
            end += raptorq_ldpc_columns(code, row, columns);
        else if (row < solver->first_symbol_row)
            end += raptorq_symbol_columns(code, code->k + row - code->s, columns);
        else
            end += raptorq_symbol_columns(
                code, raptorq_internal_id(code, have[row - solver->first_symbol_row]), columns);
        solver->row_start[row + 1] = end;
    }
    for (uint32_t column = 0; column < hdpc_columns; column++)
        raptorq_hdpc_rows(code, column, solver->hdpc_rows[column]);
    return 0;
}

void raptorq_sum_seed_sets(const struct solver *solver, struct row row, uint64_t *set)
{
    for (size_t word = 0; word < solver->set_words; word++) {
        uint64_t sum = 0;

        for (const uint32_t *column = row.begin; column < row.end; column++)
            sum ^= solver_seed_set(solver, *column)[word];
        set[word] = sum;
    }
}

/* Derives the sets of the peeled columns from those of the inactive ones. */
static void propagate_seed_sets(struct solver *solver)
{
    for (uint32_t i = 0; i < solver->peeled_count; i++) {
        uint32_t column = solver->peeled[i];
        uint64_t *set = solver_seed_set(solver, column);

        memset(set, 0, solver->set_words * sizeof(*set));
        raptorq_sum_seed_sets(solver, solver_row(solver, solver->pivot_row[column]), set);
    }
}

/* At first each seed is the value of its inactive column, and unknown. A row says that a sum of
 * seeds equals its residue, which lets the residue replace one unknown seed everywhere. */
struct seed_exchange {
    uint64_t *sets;     /* By inactive column: its value in terms of the present seeds. */
    uint64_t *unknown;  /* The seeds that have not been replaced. */
    uint64_t *original; /* The row at hand, as a set of inactive columns... */
    uint64_t *equation; /* ...and of present seeds. */
};

static void express_row(const struct solver *solver, struct seed_exchange *exchange, uint32_t row)
{
    size_t words = solver->set_words;

    raptorq_sum_seed_sets(solver, solver_row(solver, row), exchange->original);
    memset(exchange->equation, 0, words * sizeof(uint64_t));
    for (size_t word = 0; word < words; word++) {
        for (uint64_t bits = exchange->original[word]; bits; bits &= bits - 1) {
            size_t member = word * 64 + (size_t)__builtin_ctzll(bits);

            set_add(exchange->equation, exchange->sets + member * words, words);
        }
    }
}

/* Returns false if the row follows from earlier ones. */
static bool exchange_seed(struct solver *solver, struct seed_exchange *exchange, uint32_t row)
{
    size_t words = solver->set_words, word = 0, seed;

    express_row(solver, exchange, row);
    while (word < words && !(exchange->equation[word] & exchange->unknown[word]))
        word++;
    if (word == words)
        return false;
    seed = word * 64 + (size_t)__builtin_ctzll(exchange->equation[word] & exchange->unknown[word]);
    solver->seed_row[seed] = row;
    set_flip(exchange->unknown, seed);
    set_flip(exchange->equation, seed);
    for (size_t i = 0; i < solver->seed_count; i++)
        if (set_has(exchange->sets + i * words, seed))
            set_add(exchange->sets + i * words, exchange->equation, words);
    return true;
}

static void adopt_seed_sets(struct solver *solver, const uint64_t *sets)
{
    for (size_t i = 0; i < solver->seed_count; i++)
        memcpy(solver_seed_set(solver, solver->inactive[i]), sets + i * solver->set_words,
               solver->set_words * sizeof(*sets));
    propagate_seed_sets(solver);
}

/* Returns the number of seeds that stay unknown, or -ENOMEM. */
static int solve_binary_rows(struct solver *solver)
{
    size_t words = solver->set_words = (solver->seed_count + 63) / 64;
    uint32_t unknown_count = solver->seed_count;
    struct arena *arena = &solver->arena;
    struct seed_exchange exchange;

    ARENA_NEW(arena, solver->seed_row, solver->seed_count);
    ARENA_NEW(arena, solver->seed_sets, solver->code.l * words);
    ARENA_NEW(arena, exchange.sets, solver->seed_count * words);
    ARENA_NEW(arena, exchange.unknown, words);
    ARENA_NEW(arena, exchange.original, words);
    ARENA_NEW(arena, exchange.equation, words);
    if (arena->failed)
        return -ENOMEM;
    for (size_t seed = 0; seed < solver->seed_count; seed++) {
        solver->seed_row[seed] = NO_ROW;
        set_flip(exchange.sets + seed * words, seed);
        set_flip(exchange.unknown, seed);
    }
    adopt_seed_sets(solver, exchange.sets);
    for (uint32_t row = 0; row < solver->row_count && unknown_count > 0; row++)
        if (!solver->row_is_pivot[row] && exchange_seed(solver, &exchange, row))
            unknown_count--;
    adopt_seed_sets(solver, exchange.sets);
    return (int)unknown_count;
}

/* 64 elements of the field, with bit i of each in plane i. */
struct sliced {
    uint64_t planes[8];
};

static struct sliced sliced_times_alpha(struct sliced value)
{
    const uint64_t *p = value.planes;

    return (
        struct sliced){ { p[7], p[0], p[1] ^ p[7], p[2] ^ p[7], p[3] ^ p[7], p[4], p[5], p[6] } };
}

static inline void sliced_add(struct sliced *sum, struct sliced value)
{
#pragma GCC unroll 8
    for (size_t i = 0; i < 8; i++)
        sum->planes[i] ^= value.planes[i];
}

static uint8_t sliced_element(const struct sliced *value, size_t index)
{
    unsigned element = 0;

    for (unsigned i = 0; i < 8; i++)
        element |= (unsigned)(value->planes[i] >> index & 1) << i;
    return (uint8_t)element;
}

/* Finds the factor of 64 seeds in each HDPC row, by the recurrence that MT * GAMMA stands for. */
static void apply_hdpc(const struct solver *solver, size_t word, struct sliced sums[RAPTORQ_MAX_H])
{
    uint32_t last = solver->code.padded_k + solver->code.s - 1;
    struct sliced value = { 0 };

    memset(sums, 0, RAPTORQ_MAX_H * sizeof(*sums));
    for (uint32_t column = 0; column < last; column++) {
        value.planes[0] ^= solver_seed_set(solver, column)[word];
        sliced_add(&sums[solver->hdpc_rows[column][0]], value);
        sliced_add(&sums[solver->hdpc_rows[column][1]], value);
        value = sliced_times_alpha(value);
    }
    value.planes[0] ^= solver_seed_set(solver, last)[word];
    for (uint32_t row = 0; row < solver->code.h; row++) {
        sliced_add(&sums[row], value);
        sums[row].planes[0] ^= solver_seed_set(solver, last + 1 + row)[word];
        value = sliced_times_alpha(value);
    }
}

/* Each row gets the factors of the unknown seeds, then those of hdpc_solution's columns. */
static void write_hdpc_equations(const struct solver *solver, uint8_t *cells, size_t width)
{
    uint32_t h = solver->code.h, next_unknown = 0, next_known = solver->hdpc_solution.rows;
    struct sliced sums[RAPTORQ_MAX_H];

    for (uint32_t seed = 0; seed < solver->seed_count; seed++) {
        uint32_t at = solver->seed_row[seed] == NO_ROW ? next_unknown++ : next_known++;

        if (seed % 64 == 0)
            apply_hdpc(solver, seed / 64, sums);
        for (uint32_t row = 0; row < h; row++)
            cells[row * width + at] = sliced_element(&sums[row], seed % 64);
    }
    for (uint32_t row = 0; row < h; row++) {
        cells[row * width + solver->seed_count + row] = 1;
        cells[row * width + solver->seed_count + h] = codec_gf_exp[row];
    }
}

/* Gauss-Jordan elimination of the first `unknowns` columns. Returns false if they lack rank. */
static bool eliminate(uint8_t **rows, size_t row_count, size_t width, size_t unknowns)
{
    for (size_t column = 0; column < unknowns; column++) {
        size_t found = column;
        uint8_t *pivot, scale;

        while (found < row_count && rows[found][column] == 0)
            found++;
        if (found >= row_count)
            return false;
        pivot = rows[found];
        rows[found] = rows[column];
        rows[column] = pivot;
        scale = pivot[column];
        for (size_t i = column; i < width; i++)
            pivot[i] = gf_quotient(pivot[i], scale);
        for (size_t row = 0; row < row_count; row++) {
            uint8_t factor = row == column ? 0 : rows[row][column];

            for (size_t i = column; factor && i < width; i++)
                rows[row][i] ^= gf_product(factor, pivot[i]);
        }
    }
    return true;
}

static int solve_hdpc_rows(struct solver *solver, uint32_t unknowns)
{
    struct gf_matrix *solution = &solver->hdpc_solution;
    uint32_t h = solver->code.h, width = solver->seed_count + h + 1;
    uint8_t *cells, *rows[RAPTORQ_MAX_H];

    if (unknowns > h)
        return -EAGAIN;
    *solution = (struct gf_matrix){ .rows = unknowns, .columns = width - unknowns };
    ARENA_NEW(&solver->arena, solution->cells, (size_t)unknowns * solution->columns);
    ARENA_NEW(&solver->arena, cells, (size_t)h * width);
    if (solver->arena.failed)
        return -ENOMEM;
    for (size_t row = 0; row < h; row++)
        rows[row] = cells + row * width;
    write_hdpc_equations(solver, cells, width);
    if (!eliminate(rows, h, width, unknowns))
        return -EAGAIN;
    for (size_t row = 0; row < unknowns; row++)
        memcpy(solution->cells + row * solution->columns, rows[row] + unknowns, solution->columns);
    return 0;
}

int raptorq_solve(struct solver *solver, uint32_t k, const uint32_t *have, uint32_t have_count)
{
    int rc;

    *solver = (struct solver){ .code = raptorq_code_for(k) };
    rc = build_rows(solver, have, have_count);
    if (rc == 0)
        rc = raptorq_peel(solver);
    if (rc == 0)
        rc = solve_binary_rows(solver);
    return rc > 0 ? solve_hdpc_rows(solver, (uint32_t)rc) : rc;
}

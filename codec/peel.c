/* Peeling with inactivation, step (1) of solver.h. A column is *open* while it is unknown. A row
 * with one open column determines it, which *peels* that column. When there is no such row, a
 * column is made *inactive*: it is treated as known, and solved for later.
 *
 * Rows with two open columns join them into components, and closing any column of a component
 * peels all of it. So components only ever merge or vanish whole, and union-find can follow them.
 * When no row has a single open column, the component that touches the most rows is broken. */
#include "codec/solver.h"

#include <errno.h>

struct column {
    uint32_t first_row; /* Its rows are column_rows[first_row] up to the next column's. */
    uint32_t parent;
    uint32_t weight; /* Of a component's root: the rows that its columns touch. */
    bool closed;
};

struct open_columns {
    uint32_t count;
    uint32_t xor_of_all; /* With a count of one, this is the column. */
};

struct peeler {
    struct solver *solver;
    struct column *columns;
    uint32_t *column_rows;
    struct open_columns *open; /* By row. */
    uint32_t *ready, ready_count;
    uint32_t *pairs, pair_count; /* Rows that came down to two columns since the last stall. */
    uint32_t *roots, root_count; /* Includes every open root. */
};

static void classify_row(struct peeler *peeler, uint32_t row)
{
    /* Branches here would be unpredictable, so both lists have a spare place to write to. */
    peeler->ready[peeler->ready_count] = row;
    peeler->ready_count += peeler->open[row].count == 1;
    peeler->pairs[peeler->pair_count] = row;
    peeler->pair_count += peeler->open[row].count == 2;
}

static void index_columns(struct peeler *peeler)
{
    const struct solver *solver = peeler->solver;
    struct column *columns = peeler->columns;
    uint32_t w = solver->code.w, end = 0;

    for (uint32_t i = 0; i < solver->row_start[solver->row_count]; i++)
        columns[solver->row_columns[i]].weight++;
    for (uint32_t column = 0; column < w; column++) {
        end += columns[column].weight;
        columns[column].first_row = end;
        columns[column].parent = column;
        peeler->roots[peeler->root_count++] = column;
    }
    columns[w].first_row = end;
    for (uint32_t row = 0; row < solver->row_count; row++) {
        /* Every row lists its LT columns first and has others after them. */
        for (const uint32_t *column = solver_row(solver, row).begin; *column < w; column++) {
            peeler->column_rows[--columns[*column].first_row] = row;
            peeler->open[row].count++;
            peeler->open[row].xor_of_all ^= *column;
        }
        classify_row(peeler, row);
    }
}

static void close_column(struct peeler *peeler, uint32_t column)
{
    uint32_t end = peeler->columns[column + 1].first_row;

    peeler->columns[column].closed = true;
    for (uint32_t i = peeler->columns[column].first_row; i < end; i++) {
        uint32_t row = peeler->column_rows[i];

        peeler->open[row].count--;
        peeler->open[row].xor_of_all ^= column;
        classify_row(peeler, row);
    }
}

static uint32_t find_root(struct column *columns, uint32_t column)
{
    while (columns[column].parent != column) {
        columns[column].parent = columns[columns[column].parent].parent;
        column = columns[column].parent;
    }
    return column;
}

static void join_pair(struct peeler *peeler, uint32_t row)
{
    struct column *columns = peeler->columns;
    const uint32_t *first = solver_row(peeler->solver, row).begin;
    uint32_t a, b;

    while (columns[*first].closed)
        first++;
    a = find_root(columns, *first);
    b = find_root(columns, *first ^ peeler->open[row].xor_of_all);
    if (a != b) {
        columns[b].parent = a;
        columns[a].weight += columns[b].weight;
    }
}

static uint32_t heaviest_component(struct peeler *peeler)
{
    const struct column *columns = peeler->columns;
    uint32_t best = 0, best_weight = 0, kept = 0;

    while (peeler->pair_count > 0) {
        uint32_t row = peeler->pairs[--peeler->pair_count];

        if (peeler->open[row].count == 2)
            join_pair(peeler, row);
    }
    for (uint32_t i = 0; i < peeler->root_count; i++) {
        uint32_t root = peeler->roots[i];

        if (columns[root].closed || columns[root].parent != root)
            continue;
        peeler->roots[kept++] = root;
        if (columns[root].weight > best_weight) {
            best = root;
            best_weight = columns[root].weight;
        }
    }
    peeler->root_count = kept;
    return best;
}

static void inactivate(struct solver *solver, uint32_t column)
{
    solver->pivot_row[column] = NO_ROW;
    solver->inactive[solver->seed_count++] = column;
}

/* Rows are taken first come, first served, which keeps the chains of dependent sums short. */
static void close_all_columns(struct peeler *peeler)
{
    struct solver *solver = peeler->solver;
    uint32_t next = 0;

    while (solver->peeled_count + solver->seed_count < solver->code.l) {
        uint32_t column;

        if (next < peeler->ready_count) {
            uint32_t row = peeler->ready[next++];

            if (peeler->open[row].count != 1)
                continue;
            column = peeler->open[row].xor_of_all;
            solver->pivot_row[column] = row;
            solver->row_is_pivot[row] = true;
            solver->peeled[solver->peeled_count++] = column;
        } else {
            column = heaviest_component(peeler);
            inactivate(solver, column);
        }
        close_column(peeler, column);
    }
}

int raptorq_peel(struct solver *solver)
{
    const struct raptorq_code *code = &solver->code;
    struct peeler peeler = { .solver = solver };
    struct arena *arena = &solver->arena;

    ARENA_NEW(arena, solver->pivot_row, code->l);
    ARENA_NEW(arena, solver->peeled, code->w);
    ARENA_NEW(arena, solver->inactive, code->l);
    ARENA_NEW(arena, solver->row_is_pivot, solver->row_count);
    ARENA_NEW(arena, peeler.columns, code->l);
    ARENA_NEW(arena, peeler.column_rows, solver->row_start[solver->row_count]);
    ARENA_NEW(arena, peeler.open, solver->row_count);
    ARENA_NEW(arena, peeler.ready, solver->row_count + 1);
    ARENA_NEW(arena, peeler.pairs, solver->row_count + 1);
    ARENA_NEW(arena, peeler.roots, code->w);
    if (arena->failed)
        return -ENOMEM;
    for (uint32_t column = code->w; column < code->l; column++)
        inactivate(solver, column);
    index_columns(&peeler);
    close_all_columns(&peeler);
    return 0;
}

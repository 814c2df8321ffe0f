/* Turns a solution into sums over slots. There are two ways from the seeds to a wanted symbol:
 *
 * Directly: add the partial values of its columns and the seeds that they call for. The seeds are
 * taken in small groups whose subset sums are shared (the method of the four Russians).
 *
 * By substitution: find the true values of the inactive columns that way, then walk the peeling
 * order again for the columns that are needed. This wins when very many symbols are wanted. */
#include "codec/schedule.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#define MAX_GROUP_SEEDS 8

struct sum_writer {
    struct sums *sums;
    size_t capacity, term_capacity;
    bool failed;
};

struct builder {
    struct schedule *schedule;
    const struct solver *solver;
    struct arena arena;
    struct sum_writer partial, shared, outputs;
    bool substitute;
    bool *needed; /* By column: whether substitution has to find its true value. */

    uint32_t *row_slot;    /* The row's symbol, if substitution needs it again. */
    uint32_t *column_slot; /* The partial value, and after substitution the true one. */
    uint32_t *seed_slot;

    uint32_t group_seeds;
    uint32_t *subset_slot; /* By group and subset; ZERO_SLOT until it is first needed. */
    uint64_t *set;
};

/* Returns the array with room for one more item, or NULL after marking the writer as failed. */
static void *grow(struct sum_writer *writer, void *array, size_t count, size_t *capacity,
                  size_t item_bytes)
{
    if (count == *capacity && !writer->failed) {
        *capacity = MAX(2 * count, 512);
        array = reallocarray(array, *capacity, item_bytes);
        writer->failed = !array;
    }
    return writer->failed ? NULL : array;
}

static void begin_sum(struct sum_writer *writer, uint32_t target, bool has_input)
{
    struct sums *sums = writer->sums;
    struct sum *list = grow(writer, sums->list, sums->count, &writer->capacity, sizeof(*list));

    if (list) {
        sums->list = list;
        list[sums->count++] = (struct sum){ .target = target, .has_input = has_input };
    }
}

static void add_term(struct sum_writer *writer, uint32_t slot)
{
    struct sums *sums = writer->sums;
    uint32_t *terms =
        grow(writer, sums->terms, sums->term_count, &writer->term_capacity, sizeof(*terms));

    if (!terms)
        return;
    sums->terms = terms;
    if (slot != ZERO_SLOT) {
        terms[sums->term_count++] = slot;
        sums->list[sums->count - 1].term_count++;
    }
}

static uint32_t new_slot(struct builder *builder)
{
    return builder->schedule->slot_count++;
}

static void add_columns(struct builder *builder, struct sum_writer *writer, struct row row)
{
    for (const uint32_t *column = row.begin; column < row.end; column++)
        add_term(writer, builder->column_slot[*column]);
}

static struct row wanted_row(const struct solver *solver, uint32_t id, uint32_t *columns)
{
    const struct raptorq_code *code = &solver->code;
    uint32_t count = 1;

    if (id >= FIRST_COLUMN_ID)
        columns[0] = id - FIRST_COLUMN_ID;
    else
        count = raptorq_symbol_columns(code, raptorq_internal_id(code, id), columns);
    return (struct row){ columns, columns + count };
}

static uint32_t group_count(const struct solver *solver, uint32_t group_seeds)
{
    return (solver->seed_count + group_seeds - 1) / group_seeds;
}

static uint64_t seed_sum_cost(const struct solver *solver, uint32_t group_seeds, uint64_t sums)
{
    uint64_t subsets = UINT64_C(1) << group_seeds;
    uint64_t per_group = sums - sums / subsets + (subsets - group_seeds - 1) * (2 + STORE_COST);

    return group_count(solver, group_seeds) * per_group;
}

static uint32_t best_group_seeds(const struct solver *solver, uint64_t sums)
{
    uint32_t best = 1;

    for (uint32_t seeds = 2; seeds <= MAX_GROUP_SEEDS; seeds++)
        if (seed_sum_cost(solver, seeds, sums) < seed_sum_cost(solver, best, sums))
            best = seeds;
    return best;
}

static uint64_t mark_needed(struct builder *builder, struct row row)
{
    for (const uint32_t *column = row.begin; column < row.end; column++)
        builder->needed[*column] = true;
    return (uint64_t)(row.end - row.begin);
}

static void choose_method(struct builder *builder, const uint32_t *want, uint32_t want_count)
{
    const struct solver *solver = builder->solver;
    uint32_t direct_seeds = best_group_seeds(solver, want_count);
    uint32_t inactive_seeds = best_group_seeds(solver, solver->seed_count);
    uint64_t cost = seed_sum_cost(solver, inactive_seeds, solver->seed_count);
    uint32_t columns[RAPTORQ_MAX_DEGREE];

    for (uint32_t i = 0; i < want_count; i++)
        mark_needed(builder, wanted_row(solver, want[i], columns));
    for (uint32_t i = solver->peeled_count; i-- > 0;) {
        uint32_t column = solver->peeled[i];

        if (builder->needed[column])
            cost +=
                STORE_COST + mark_needed(builder, solver_row(solver, solver->pivot_row[column]));
    }
    builder->substitute = cost < seed_sum_cost(solver, direct_seeds, want_count);
    builder->group_seeds = builder->substitute ? inactive_seeds : direct_seeds;
}

static uint32_t begin_with_symbol(struct builder *builder, uint32_t row)
{
    struct schedule *schedule = builder->schedule;
    uint32_t first_symbol_row = builder->solver->first_symbol_row, slot = new_slot(builder);

    if (row >= first_symbol_row)
        schedule->inputs[schedule->input_count++] = row - first_symbol_row;
    begin_sum(&builder->partial, slot, row >= first_symbol_row);
    return slot;
}

/* Sums a row's symbol and the partial values of its columns, and returns the slot. */
static uint32_t sum_partial(struct builder *builder, uint32_t row, bool keep_symbol)
{
    uint32_t slot = begin_with_symbol(builder, row);

    if (keep_symbol && row >= builder->solver->first_symbol_row) {
        builder->row_slot[row] = slot;
        slot = new_slot(builder);
        begin_sum(&builder->partial, slot, false);
        add_term(&builder->partial, builder->row_slot[row]);
    }
    add_columns(builder, &builder->partial, solver_row(builder->solver, row));
    return slot;
}

static void plan_partial_values(struct builder *builder)
{
    const struct solver *solver = builder->solver;

    for (uint32_t i = 0; i < solver->peeled_count; i++) {
        uint32_t column = solver->peeled[i];

        builder->column_slot[column] = sum_partial(builder, solver->pivot_row[column],
                                                   builder->substitute && builder->needed[column]);
    }
    for (uint32_t seed = 0; seed < solver->seed_count; seed++) {
        uint32_t row = solver->seed_row[seed];

        builder->seed_slot[seed] =
            row == NO_ROW ? new_slot(builder) : sum_partial(builder, row, false);
    }
}

static void plan_hdpc_steps(struct builder *builder)
{
    const struct solver *solver = builder->solver;
    struct schedule *schedule = builder->schedule;
    uint32_t last = solver->code.padded_k + solver->code.s - 1;

    for (uint32_t column = 0; column < last; column++) {
        const uint8_t *rows = solver->hdpc_rows[column];

        schedule->hdpc_steps[column] = (struct hdpc_step){
            builder->column_slot[column],
            { FIRST_HDPC_SLOT + rows[0], FIRST_HDPC_SLOT + rows[1] },
        };
    }
    schedule->hdpc_steps[last] = (struct hdpc_step){
        builder->column_slot[last],
        { (uint16_t)(FIRST_HDPC_SLOT + solver->code.h), DISCARD_SLOT },
    };
    schedule->hdpc_step_count = last + 1;
}

static void plan_hdpc_solution(struct builder *builder)
{
    const struct solver *solver = builder->solver;
    const struct gf_matrix *solution = &solver->hdpc_solution;
    struct schedule *schedule = builder->schedule;
    uint32_t *in = schedule->solution_slots, *out = in + solution->columns;

    schedule->hdpc_solution.rows = solution->rows;
    schedule->hdpc_solution.columns = solution->columns;
    memcpy(schedule->hdpc_solution.cells, solution->cells,
           (size_t)solution->rows * solution->columns);
    for (uint32_t seed = 0; seed < solver->seed_count; seed++)
        *(solver->seed_row[seed] == NO_ROW ? out++ : in++) = builder->seed_slot[seed];
    for (uint32_t i = 0; i <= solver->code.h; i++)
        *in++ = FIRST_HDPC_SLOT + i;
}

/* Returns the slot with the sum of a subset of a group, scheduling it if it is new. */
static uint32_t subset_sum(struct builder *builder, uint32_t group, uint32_t subset)
{
    uint32_t *slots = builder->subset_slot + ((size_t)group << builder->group_seeds);
    const uint32_t *seeds = builder->seed_slot + (size_t)group * builder->group_seeds;

    for (uint32_t done = 0; subset != 0 && slots[subset] == ZERO_SLOT;) {
        uint32_t next = (uint32_t)__builtin_ctz(subset ^ done), grown = done | 1U << next;

        if (done == 0) {
            slots[grown] = seeds[next];
        } else if (slots[grown] == ZERO_SLOT) {
            slots[grown] = new_slot(builder);
            begin_sum(&builder->shared, slots[grown], false);
            add_term(&builder->shared, slots[done]);
            add_term(&builder->shared, seeds[next]);
        }
        done = grown;
    }
    return slots[subset];
}

static uint32_t subset_of_group(const struct builder *builder, const uint64_t *set, uint32_t group)
{
    size_t first = (size_t)group * builder->group_seeds, word = first / 64, shift = first % 64;
    uint64_t bits = set[word] >> shift;

    if (shift > 0 && word + 1 < builder->solver->set_words)
        bits |= set[word + 1] << (64 - shift);
    return (uint32_t)bits & ((1U << builder->group_seeds) - 1);
}

/* Begins a sum with the seeds of a set. The subset sums that it needs are scheduled first. */
static void begin_seed_sum(struct builder *builder, struct sum_writer *writer, uint32_t target,
                           const uint64_t *set)
{
    uint32_t groups = group_count(builder->solver, builder->group_seeds);

    for (uint32_t group = 0; group < groups; group++)
        subset_sum(builder, group, subset_of_group(builder, set, group));
    begin_sum(writer, target, false);
    for (uint32_t group = 0; group < groups; group++)
        add_term(writer, subset_sum(builder, group, subset_of_group(builder, set, group)));
}

static void plan_substitution(struct builder *builder)
{
    const struct solver *solver = builder->solver;

    for (uint32_t i = 0; i < solver->seed_count; i++) {
        uint32_t column = solver->inactive[i];

        if (!builder->needed[column])
            continue;
        builder->column_slot[column] = new_slot(builder);
        begin_seed_sum(builder, &builder->shared, builder->column_slot[column],
                       solver_seed_set(solver, column));
    }
    for (uint32_t i = 0; i < solver->peeled_count; i++) {
        uint32_t column = solver->peeled[i], slot = builder->column_slot[column];
        uint32_t row = solver->pivot_row[column];

        if (!builder->needed[column])
            continue;
        /* The row lists this column too, which must not become a term of its own sum. */
        builder->column_slot[column] = ZERO_SLOT;
        begin_sum(&builder->shared, slot, false);
        add_term(&builder->shared, builder->row_slot[row]);
        add_columns(builder, &builder->shared, solver_row(solver, row));
        builder->column_slot[column] = slot;
    }
}

static void plan_outputs(struct builder *builder, const uint32_t *want, uint32_t want_count)
{
    uint32_t columns[RAPTORQ_MAX_DEGREE];

    for (uint32_t i = 0; i < want_count; i++) {
        struct row row = wanted_row(builder->solver, want[i], columns);

        if (builder->substitute) {
            begin_sum(&builder->outputs, i, false);
        } else {
            raptorq_sum_seed_sets(builder->solver, row, builder->set);
            begin_seed_sum(builder, &builder->outputs, i, builder->set);
        }
        add_columns(builder, &builder->outputs, row);
    }
}

static int build(struct builder *builder, const uint32_t *want, uint32_t want_count)
{
    const struct solver *solver = builder->solver;
    const struct gf_matrix *solution = &solver->hdpc_solution;
    struct schedule *schedule = builder->schedule;

    if (!ARENA_NEW(&builder->arena, builder->needed, solver->code.l))
        return -ENOMEM;
    choose_method(builder, want, want_count);
    ARENA_NEW(&builder->arena, builder->row_slot, solver->row_count);
    ARENA_NEW(&builder->arena, builder->column_slot, solver->code.l);
    ARENA_NEW(&builder->arena, builder->seed_slot, solver->seed_count);
    ARENA_NEW(&builder->arena, builder->subset_slot,
              (size_t)group_count(solver, builder->group_seeds) << builder->group_seeds);
    ARENA_NEW(&builder->arena, builder->set, solver->set_words);
    ARENA_NEW(&schedule->arena, schedule->inputs, solver->code.l);
    ARENA_NEW(&schedule->arena, schedule->hdpc_steps, solver->code.l);
    ARENA_NEW(&schedule->arena, schedule->solution_slots, solution->columns + solution->rows);
    ARENA_NEW(&schedule->arena, schedule->hdpc_solution.cells,
              (size_t)solution->rows * solution->columns);
    if (builder->arena.failed || schedule->arena.failed)
        return -ENOMEM;

    schedule->slot_count = FIRST_FREE_SLOT;
    plan_partial_values(builder);
    if (solution->rows > 0) {
        plan_hdpc_steps(builder);
        plan_hdpc_solution(builder);
    }
    if (builder->substitute)
        plan_substitution(builder);
    plan_outputs(builder, want, want_count);
    return builder->partial.failed || builder->shared.failed || builder->outputs.failed ? -ENOMEM
                                                                                        : 0;
}

int raptorq_schedule_init(struct schedule *schedule, const struct solver *solver,
                          const uint32_t *want, uint32_t want_count)
{
    struct builder builder = {
        .schedule = schedule,
        .solver = solver,
        .partial.sums = &schedule->partial,
        .shared.sums = &schedule->shared,
        .outputs.sums = &schedule->outputs,
    };
    int rc = build(&builder, want, want_count);

    codec_arena_free(&builder.arena);
    return rc;
}

static void free_sums(struct sums *sums)
{
    free(sums->list);
    free(sums->terms);
}

void raptorq_schedule_free(struct schedule *schedule)
{
    free_sums(&schedule->partial);
    free_sums(&schedule->shared);
    free_sums(&schedule->outputs);
    codec_arena_free(&schedule->arena);
    *schedule = (struct schedule){ 0 };
}

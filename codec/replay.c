/* Runs a schedule over one block, a strip at a time. */
#include "codec/schedule.h"

#include <string.h>

struct replay {
    const struct schedule *schedule;
    const struct kernel *kernel;
    const struct gf_factors *factors;
    uint8_t *const *out;
    uint8_t **solution_symbols; /* Where the solution_slots are. */
    struct strip strip;
};

static size_t solution_slot_count(const struct schedule *schedule)
{
    return schedule->hdpc_solution.columns + schedule->hdpc_solution.rows;
}

static uint64_t sums_cost(const struct sums *sums)
{
    return sums->term_count + STORE_COST * sums->count;
}

uint64_t raptorq_replay_cost(const struct schedule *schedule, const struct kernel *kernel)
{
    const struct gf_matrix *solution = &schedule->hdpc_solution;
    uint64_t products = (uint64_t)solution->rows * solution->columns + schedule->hdpc_step_count;

    return sums_cost(&schedule->partial) + sums_cost(&schedule->shared) +
           sums_cost(&schedule->outputs) + (uint64_t)STORE_COST * schedule->hdpc_step_count +
           products * kernel->product_cost;
}

size_t raptorq_replay_scratch_bytes(const struct schedule *schedule, const struct kernel *kernel,
                                    size_t symbol_bytes)
{
    size_t slot_bytes =
        symbol_bytes < kernel->wide_bytes ? kernel->narrow_bytes : kernel->wide_bytes;

    return solution_slot_count(schedule) * sizeof(uint8_t *) + KERNEL_ALIGNMENT +
           schedule->slot_count * slot_bytes;
}

static void set_slot_bytes(struct replay *replay, size_t slot_bytes)
{
    const struct schedule *schedule = replay->schedule;

    replay->strip.slot_bytes = slot_bytes;
    for (size_t i = 0; i < solution_slot_count(schedule); i++)
        replay->solution_symbols[i] =
            replay->strip.slots + schedule->solution_slots[i] * slot_bytes;
}

static void run_strip(struct replay *replay, size_t offset)
{
    const struct schedule *schedule = replay->schedule;
    const struct gf_matrix *solution = &schedule->hdpc_solution;
    const struct kernel *kernel = replay->kernel;
    struct strip *strip = &replay->strip;

    strip->offset = offset;
    memset(strip->slots, 0, FIRST_FREE_SLOT * strip->slot_bytes);
    kernel->sum(strip, &schedule->partial);
    if (solution->rows > 0) {
        kernel->hdpc(strip, replay->factors, schedule->hdpc_steps, schedule->hdpc_step_count);
        kernel->multiply(replay->factors, solution,
                         (const uint8_t *const *)replay->solution_symbols,
                         replay->solution_symbols + solution->columns, strip->slot_bytes);
    }
    kernel->sum(strip, &schedule->shared);
    kernel->sum_out(strip, &schedule->outputs, replay->out);
}

void raptorq_replay(const struct schedule *schedule, const struct kernel *kernel,
                    const struct gf_factors *factors, const uint8_t *const *in, uint8_t *const *out,
                    size_t symbol_bytes, void *scratch)
{
    struct replay replay = {
        .schedule = schedule,
        .kernel = kernel,
        .factors = factors,
        .out = out,
        .solution_symbols = scratch,
        .strip = { .in = in, .in_count = schedule->input_count, .symbol_bytes = symbol_bytes },
    };
    uint8_t *slots = (uint8_t *)(replay.solution_symbols + solution_slot_count(schedule));
    size_t offset = 0;

    replay.strip.slots = slots + -(uintptr_t)slots % KERNEL_ALIGNMENT;
    if (symbol_bytes >= kernel->wide_bytes) {
        set_slot_bytes(&replay, kernel->wide_bytes);
        for (; symbol_bytes - offset >= kernel->wide_bytes; offset += kernel->wide_bytes)
            run_strip(&replay, offset);
        /* One wide strip that overlaps the last is quicker than several narrow ones. */
        if (symbol_bytes - offset > kernel->narrow_bytes) {
            run_strip(&replay, symbol_bytes - kernel->wide_bytes);
            return;
        }
    }
    set_slot_bytes(&replay, kernel->narrow_bytes);
    for (; offset < symbol_bytes; offset += kernel->narrow_bytes)
        run_strip(&replay, offset);
}

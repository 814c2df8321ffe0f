/* Runs a schedule over one block, a strip at a time. */
#include "codec/schedule.h"

#include <string.h>
#include <sys/param.h>

struct replay {
    const struct schedule *schedule;
    const struct kernel *kernel;
    const struct gf_factors *factors;
    const uint8_t *const *in;
    uint8_t *const *out;
    size_t symbol_bytes;
    uint8_t **solution_symbols; /* Where the solution_slots are. */
    struct strip strip;
};

static size_t solution_slot_count(const struct schedule *schedule)
{
    return schedule->hdpc_solution.columns + schedule->hdpc_solution.rows;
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
    struct lookahead next_in = { 0 }, this_out = { 0 }, none = { 0 };

    strip->offset = offset;
    strip->bytes = MIN(strip->slot_bytes, replay->symbol_bytes - offset);
    if (offset + 2 * kernel->wide_bytes <= replay->symbol_bytes)
        next_in = (struct lookahead){ replay->in, schedule->input_count, offset + strip->bytes };
    if (offset + kernel->wide_bytes <= replay->symbol_bytes)
        this_out = (struct lookahead){ (const uint8_t *const *)replay->out, schedule->output_count,
                                       offset };

    memset(strip->slots, 0, FIRST_INPUT_SLOT * strip->slot_bytes);
    kernel->load(strip, FIRST_INPUT_SLOT, replay->in, schedule->input_count);
    kernel->sum(strip, &schedule->partial, next_in);
    if (solution->rows > 0) {
        kernel->hdpc(strip, replay->factors, schedule->hdpc_steps, schedule->hdpc_step_count,
                     this_out);
        kernel->multiply(replay->factors, solution,
                         (const uint8_t *const *)replay->solution_symbols,
                         replay->solution_symbols + solution->columns, strip->slot_bytes);
    }
    kernel->sum(strip, &schedule->shared, none);
    kernel->sum_out(strip, &schedule->outputs, replay->out);
}

void raptorq_replay(const struct schedule *schedule, const struct kernel *kernel,
                    const struct gf_factors *factors, const uint8_t *const *in, uint8_t *const *out,
                    size_t symbol_bytes, void *scratch)
{
    struct replay replay = { schedule, kernel, factors, in, out, symbol_bytes, scratch, { 0 } };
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

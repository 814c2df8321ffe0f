/* A solved RaptorQ system, as the work to do on each strip of a block. */
#pragma once

#include "codec/codec.h"
#include "codec/solver.h"

#pragma GCC visibility push(hidden)

/* Wanted ids from here on stand for the intermediate symbols. */
#define FIRST_COLUMN_ID CODEC_RAPTORQ_MAX_N

#define STORE_COST 3 /* What it costs to make a sum, beyond its terms, counted in terms. */

#define ZERO_SLOT 0
#define FIRST_HDPC_SLOT 1 /* The H sums, then the final value of the recurrence. */
#define DISCARD_SLOT (FIRST_HDPC_SLOT + RAPTORQ_MAX_H + 1)
#define FIRST_FREE_SLOT (DISCARD_SLOT + 1)

/* The stages, in the order in which they run. */
struct schedule {
    struct arena arena;
    uint32_t slot_count;

    uint32_t *inputs, input_count; /* Places in `have`, in the order of use. */
    struct sums partial;           /* Partial values and residues. */
    struct hdpc_step *hdpc_steps;
    uint32_t hdpc_step_count;
    struct gf_matrix hdpc_solution;
    uint32_t *solution_slots; /* Of that matrix's inputs, then of its outputs. */
    struct sums shared;       /* What several outputs need. */
    struct sums outputs;
};

/* Returns 0 or -ENOMEM. The schedule starts zeroed, and is to be freed whatever the result. */
int raptorq_schedule_init(struct schedule *schedule, const struct solver *solver,
                          const uint32_t *want, uint32_t want_count);
void raptorq_schedule_free(struct schedule *schedule);

/* About how long a replay takes, counted in additions of one symbol to another. */
uint64_t raptorq_replay_cost(const struct schedule *schedule, const struct kernel *kernel);

/* in[i] is the symbol that inputs[i] names. */
size_t raptorq_replay_scratch_bytes(const struct schedule *schedule, const struct kernel *kernel,
                                    size_t symbol_bytes);
void raptorq_replay(const struct schedule *schedule, const struct kernel *kernel,
                    const struct gf_factors *factors, const uint8_t *const *in, uint8_t *const *out,
                    size_t symbol_bytes, void *scratch);

#pragma GCC visibility pop

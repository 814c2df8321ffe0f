/* Systematic erasure codes: RaptorQ (RFC 6330) and Cauchy Reed-Solomon.
 *
 * Symbols 0 to k - 1 of a block are its source data; higher ids are repair symbols. Encoding,
 * decoding and repair are one operation: a plan computes the symbols that are wanted from those
 * at hand. It is solved once and replayed over any number of blocks.
 *
 * There is no I/O and no global state. A plan never changes, so threads may share one. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* These values are stored. */
enum codec_kind {
    CODEC_RAPTORQ = 1,
    CODEC_REED_SOLOMON = 2,
};

#define CODEC_RAPTORQ_MAX_K 56403
#define CODEC_RAPTORQ_MAX_N 16777216
#define CODEC_REED_SOLOMON_MAX_N 256

struct codec_plan;

/* Returns 0; -EAGAIN if the symbols at hand do not determine the block, so that one more is
 * needed; -EINVAL for a bad k or a duplicate or out-of-range id; or -ENOMEM. */
int codec_plan_new(enum codec_kind kind, uint32_t k, const uint32_t *have, size_t have_count,
                   const uint32_t *want, size_t want_count, struct codec_plan **out);
void codec_plan_free(struct codec_plan *plan);

size_t codec_plan_scratch_bytes(const struct codec_plan *plan, size_t symbol_bytes);

/* Replays the plan over one block, without allocating. in[i] is symbol have[i], and out[i]
 * receives symbol want[i]. Any size and alignment will do; outputs overlap nothing. */
void codec_plan_run(const struct codec_plan *plan, const uint8_t *const *in, uint8_t *const *out,
                    size_t symbol_bytes, void *scratch);

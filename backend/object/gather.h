/* Turns fetches (fetch.h) from about k nodes into whole blocks, in order, while the bytes arrive.
 *
 * Symbols land in a ring buffer of rows (see coder.h), and a fetch that runs ahead of the ring
 * pauses. The oldest block of the ring is the current one. Whenever the fetches under way cannot
 * complete it, because one has failed, has sent a bad symbol or lags, or because the symbols do not
 * determine the block, more are started from that block on. Each block is thus decoded from
 * whatever suffices for it.
 *
 * (1) A row holds a checked symbol for exactly the fetches that are past its block.
 * (2) No fetch writes to a row once it has been decoded. */
#pragma once

#include "backend/object/fetch.h"

struct gather;

struct gather_options {
    uint64_t first_block, end_block;
    const struct slots *also;  /* may be NULL: symbols to compute besides the source */
    const struct slots *avoid; /* may be NULL: slots to try last */
    bool minimize_reads;       /* prefer waiting to reading more */
};

struct demand gather_demand(const struct object_shape *shape, uint64_t blocks);

/* The access must have a session. `ring` is what gather_demand() asked for. */
struct gather *gather_new(struct access *access, const struct gather_options *options,
                          uint8_t *ring, size_t ring_bytes);

/* Gives the next block's row, valid until the next call. Fails with -EIO if too few nodes have it
 * or answer in time. */
int gather_next(struct gather *gather, const uint8_t **row, struct error *err);

/* Adds the slots that were found unable to give the current block. */
void gather_failures(const struct gather *gather, struct slots *failed);
bool gather_timed_out(const struct gather *gather);
void gather_free(struct gather *gather);

/* Streams rows of symbols into one upload per node.
 *
 * Rows are sealed into a ring, from which each upload takes its own symbols, so the slowest sets
 * the speed; one that holds up all the others for long is dropped. No upload can be completed
 * before the last row has been committed. */
#pragma once

#include "backend/object/store.h"

struct scatter;

struct scatter_options {
    const struct slots *columns; /* whose symbols a row holds, in order */
    const struct slots *targets; /* of those, the ones to upload */
    uint32_t min_fragments;      /* counting those that `result` has already */
    struct write_result *result;

    /* May be NULL. Receives the slots whose request had to start over when its first rows were
     * gone. They still count as able to succeed. */
    struct slots *again;
};

struct demand scatter_demand(const struct object_shape *shape, uint32_t columns);

/* The access must have a session. `ring` is what scatter_demand() asked for. */
struct scatter *scatter_new(struct access *access, const struct scatter_options *options,
                            uint8_t *ring, size_t ring_bytes);

/* Waits for room, and gives the row in which to put the next block's symbols. */
int scatter_reserve(struct scatter *scatter, uint8_t **row, struct error *err);
void scatter_commit(struct scatter *scatter);

/* Waits until the committed rows have been sent. */
int scatter_flush(struct scatter *scatter, struct error *err);

/* After the last row: waits for the nodes' answers. */
int scatter_finish(struct scatter *scatter, struct error *err);

/* Cancels what is unfinished. */
void scatter_free(struct scatter *scatter);

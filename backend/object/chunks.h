/* Compressed objects: independent chunks, followed by an index of where each one ends. */
#pragma once

#include "backend/object.h"

#define CHUNK_BYTES (64 * KIB)
#define INDEX_ENTRY_BYTES 8

/* Compresses `source` into a temporary spool. Leaves *out NULL, for an object that is to be stored
 * as it is, if that would gain too little or there is no room. */
int chunks_pack(struct os *os, struct spool *source, const struct write_options *options,
                const struct cancel *cancel, struct spool **out, struct error *err);

/* The pages of indexes that were read last. Any thread may use it. */
struct index_cache;

struct index_cache *index_cache_new(struct os *os);
void index_cache_free(struct index_cache *cache);

/* An object's packed bytes. */
struct packed {
    const struct object *object;
    int (*read)(struct packed *packed, uint64_t offset, uint64_t bytes, object_sink_fn *sink,
                void *context, struct error *err);
};

/* Reads a range of the object as it was written. Nonsense in the packed bytes gives -EIO. */
int chunks_read(struct index_cache *cache, struct packed *packed, uint64_t offset, uint64_t bytes,
                object_sink_fn *sink, void *context, struct error *err);

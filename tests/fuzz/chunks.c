/* Compressed objects whose tags are good but whose chunks and index are anything at all. */
#include "backend/object/chunks.h"

#include <assert.h>

struct input {
    struct packed packed;
    const uint8_t *data;
    size_t piece_bytes;
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static int read_input(struct packed *packed, uint64_t offset, uint64_t bytes, object_sink_fn *sink,
                      void *context, struct error *err)
{
    struct input *input = CONTAINER_OF(packed, struct input, packed);
    uint64_t end = offset + bytes;
    int rc = 0;

    (void)err;
    assert(offset <= end && end <= packed->object->packed_bytes);
    for (; rc == 0 && offset < end; offset += input->piece_bytes)
        rc = sink(context, offset, input->data + offset, MIN(input->piece_bytes, end - offset));
    return rc;
}

static int expect_in_order(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    uint64_t *next = context;

    assert(offset == *next && bytes > 0 && bytes <= CHUNK_BYTES);
    hash64(data, bytes, 0);
    *next += bytes;
    return 0;
}

/* With `indexed`, the bytes are one chunk and get a true index, so the decompressors are reached.
 */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct cursor cursor = cursor_over(data, size);
    uint8_t flags = cursor_u8(&cursor);
    bool indexed = flags & 2;
    struct object object = { .compression = flags & 1 ? COMPRESSION_ZLIB : COMPRESSION_ZSTD,
                             .size = cursor_varint(&cursor) % (indexed ? CHUNK_BYTES : GIB) };
    uint64_t offset = cursor_varint(&cursor) % (object.size + 1), next = offset;
    uint64_t bytes = cursor_varint(&cursor) % (object.size - offset + 1);
    struct input input = { .packed = { &object, read_input }, .piece_bytes = 1 + flags / 4U };
    struct index_cache *cache = index_cache_new(&system_os);
    struct buffer packed = { 0 };
    struct error err;

    buffer_put(&packed, cursor.at, cursor.left);
    if (indexed)
        buffer_put_u64(&packed, cursor.left);
    input.data = packed.data;
    object.packed_bytes = packed.size;
    if (chunks_read(cache, &input.packed, offset, bytes, expect_in_order, &next, &err) == 0)
        assert(next == offset + bytes);
    index_cache_free(cache);
    buffer_free(&packed);
    return 0;
}

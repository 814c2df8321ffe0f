/* Rosters. The input is tried as it is, and compressed, so that it reaches the parser. */
#include "cluster/roster.h"

#include <assert.h>
#include <zstd.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void try_roster(const struct buffer *bytes)
{
    struct buffer first = { 0 }, second = { 0 };
    struct roster roster, again;
    struct error err;
    int rc;

    if (roster_decode(bytes, &roster, &err) < 0)
        return;
    roster_encode(&roster, &first);
    rc = roster_decode(&first, &again, &err);
    assert(rc == 0 && again.node_count == roster.node_count);
    roster_encode(&again, &second);
    assert(first.size == second.size && memcmp(first.data, second.data, first.size) == 0);
    roster_free(&roster);
    roster_free(&again);
    buffer_free(&first);
    buffer_free(&second);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    /* The input is laid over a sound roster of two nodes, so that a short one is nearly sound. */
    static const uint8_t sound[] = {
        2, 3,   0, 9, 9, 2, [6] = 1, 7, [23] = 0, 1, '/', [26] = 1, 1, [43] = 0,
        1, '/', 1, 1, 0, 1, 2,       2, 1,        1, 0,   1,        0,
    };
    struct buffer plain = { 0 }, packed = { 0 };
    size_t room = ZSTD_compressBound(size);

    buffer_put(&plain, data, size);
    try_roster(&plain);
    for (size_t i = 0; i < MIN(size, sizeof(sound)); i++)
        plain.data[i] ^= sound[i];
    buffer_put_u8(&packed, 1);
    room = ZSTD_compress(buffer_extend(&packed, room), room, plain.data, size, 1);
    packed.size = 1 + room;
    try_roster(&packed);
    buffer_free(&plain);
    buffer_free(&packed);
    return 0;
}

/* A fragment as a node might send it: the input says how a good one is altered, cut or extended,
 * in which pieces it comes, and when the reader has no room. Also the names of fragments. */
#include <assert.h>

#include "backend/object/fetch.h"
#include "util/mem.h"
#include "util/rng.h"

#define SYMBOL_BYTES 64
#define BLOCKS 3
#define FRAGMENT_BYTES (FRAGMENT_HEADER_BYTES + BLOCKS * (SYMBOL_BYTES + TAG_BYTES))
#define SLOT 1

static struct access reading;
static uint8_t original[FRAGMENT_BYTES], symbols[BLOCKS][SYMBOL_BYTES];
static struct rng rng;

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void set_up(void)
{
    static struct placement placement = { .code = { CODEC_REED_SOLOMON, 2, 1 } };
    static struct object_io io;
    static struct keyring *keys;
    struct object object = { .packed_bytes = sizeof(symbols), .symbol_bytes = SYMBOL_BYTES };
    int rc = keyring_create(&system_os, &(struct id){ { 1 } }, NULL, NULL, &keys, NULL);

    rc |= access_open(&reading, store_new(&system_os, NULL, keys), &placement, &object, &io, NULL);
    assert(rc == 0);
    reading.first_failure[0] = ' '; /* there is no endpoint to name */
    rng_fill(&rng, original, sizeof(original));
    sealer_header(&reading.sealer, SLOT, original);
    for (uint64_t block = 0; block < BLOCKS; block++) {
        uint8_t *symbol = original + shape_offset(&reading.shape, block);

        sealer_seal(&reading.sealer, SLOT, block, symbol, symbol + SYMBOL_BYTES);
    }
}

static uint8_t *place(struct fetch_owner *owner, const struct fetch *fetch)
{
    (void)owner;
    assert(fetch->block < BLOCKS);
    return rng_below(&rng, 4) == 0 ? NULL : symbols[fetch->block];
}

static void check_symbol(uint64_t block)
{
    assert(memcmp(symbols[block], original + shape_offset(&reading.shape, block), SYMBOL_BYTES) ==
           0);
}

static void on_verified(struct fetch_owner *owner, const struct fetch *fetch)
{
    (void)owner;
    check_symbol(fetch->block);
}

static void receive(const uint8_t *file, size_t size, bool whole)
{
    struct fetch_owner owner = { .access = &reading,
                                 .place = place,
                                 .on_verified = whole ? on_verified : NULL };
    struct fetch fetch;
    size_t start = whole ? 0 : FRAGMENT_HEADER_BYTES;
    bool intact =
        size == FRAGMENT_BYTES && memcmp(file + start, original + start, size - start) == 0;

    fetch_prepare(&fetch, &owner, SLOT, (struct route){ 0 }, 0, BLOCKS);
    for (size_t at = start; at < size && fetch_is_live(&fetch);) {
        size_t piece = 1 + rng_below(&rng, size - at);

        fetch.state = FETCH_RUNNING;
        if (fetch.request.on_data(&fetch.request, file + at, piece))
            at += piece;
    }
    fetch.request.on_done(&fetch.request, 0);
    assert((fetch.state == FETCH_DONE) == intact);
    for (uint64_t block = 0; !whole && block < fetch.block; block++)
        check_symbol(block);
}

static void parse_name(const uint8_t *data, size_t size)
{
    char *entry = xasprintf("%.*s", (int)size, data), path[FRAGMENT_PATH_MAX];
    struct id name;
    uint32_t slot;

    if (fragment_name_parse(entry, &name, &slot)) {
        fragment_path(&name, &name, slot, path);
        assert(strcmp(strrchr(path, '/') + 1, entry) == 0);
    }
    free(entry);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct cursor cursor = cursor_over(data, size);
    uint8_t file[FRAGMENT_BYTES + 128] = { 0 };
    size_t file_bytes = (FRAGMENT_BYTES + cursor_varint(&cursor)) % sizeof(file);

    if (!reading.store)
        set_up();
    rng.state = cursor_u8(&cursor);
    memcpy(file, original, sizeof(original));
    while (cursor.left > 0 && !cursor.failed) {
        size_t at = cursor_varint(&cursor) % sizeof(file);

        file[at] ^= cursor_u8(&cursor);
    }
    receive(file, file_bytes, false);
    receive(file, file_bytes, true);
    parse_name(data, size);
    return 0;
}

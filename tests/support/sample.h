/* An object on a rig, with the bytes that it must read back as, and ways to damage it. */
#pragma once

#include "tests/support/rig.h"
#include "tests/support/unit.h"

#define RS(n, k) ((struct code){ CODEC_REED_SOLOMON, (n), (k) })
#define RAPTORQ(n, k) ((struct code){ CODEC_RAPTORQ, (n), (k) })

/* A test whose *state is a sample, which is freed with its rig even if the test fails. */
#define SAMPLE_TEST(name) cmocka_unit_test_teardown(name, sample_tear_down)

struct sample {
    struct rig *rig;
    uint8_t *data;
    size_t size;
    struct object object;
    struct write_options options;
    struct write_result written;
    struct object_io io;
    struct error err;
};

/* A new rig and `size` random bytes, not yet written. Frees the sample that *state had. */
struct sample *sample_new(void **state, struct code code, bool encrypted, size_t size);
int sample_tear_down(void **state);

/* Writes under a new name. sample_store() must reach every node, and then clears all counts. */
int sample_write(struct sample *sample);
void sample_store(struct sample *sample);

/* Fails the test on any wrong or misplaced byte. Threads may call it, each with its own `io`. */
struct outcome {
    int rc;
    uint64_t delivered_bytes;
    struct error err;
};

struct outcome sample_try_read(const struct sample *sample, uint64_t offset, uint64_t bytes,
                               struct object_io *io);

/* Must succeed. Returns the bytes that it fetched. */
uint64_t sample_read(struct sample *sample, uint64_t offset, uint64_t bytes);
struct verify_result sample_verify(struct sample *sample);

/* The caller frees the fragment. */
struct buffer sample_load(const struct sample *sample, uint32_t slot);
void sample_replace(const struct sample *sample, uint32_t slot, const struct buffer *fragment);
void sample_delete(const struct sample *sample, uint32_t slot);
void sample_spoil(const struct sample *sample, uint32_t slot, uint64_t block);

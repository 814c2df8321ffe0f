#include "tests/support/sample.h"

#include <fcntl.h>
#include <unistd.h>

#include "backend/object/coder.h"
#include "util/clock.h"
#include "util/file.h"
#include "util/mem.h"
#include "util/rng.h"

struct comparison {
    const uint8_t *expected;
    uint64_t next, end;
};

struct sample *sample_new(void **state, struct code code, bool encrypted, size_t size)
{
    struct sample *sample = xcalloc(1, sizeof(*sample));

    sample_tear_down(state);
    *state = sample;
    sample->rig = rig_new(code, encrypted);
    sample->size = size;
    sample->data = xmalloc(size + 1);
    rng_fill(&(struct rng){ size }, sample->data, size);
    sample->options.scratch_dir = sample->rig->dir;
    sample->io.timeout_ms = MINUTE_MS;
    return sample;
}

int sample_tear_down(void **state)
{
    struct sample *sample = *state;

    if (sample) {
        rig_free(sample->rig);
        free(sample->data);
    }
    free(sample);
    *state = NULL;
    return 0;
}

int sample_write(struct sample *sample)
{
    struct spool *spool = rig_spool(sample->rig, sample->data, sample->size);
    int rc;

    sample->object = (struct object){ .name = id_random(&system_os) };
    rc = object_write(sample->rig->store, &sample->rig->placement, spool, &sample->options,
                      &sample->object, &sample->written, &sample->io, &sample->err);
    spool_close(spool);
    return rc;
}

void sample_store(struct sample *sample)
{
    assert_ok(sample_write(sample), &sample->err);
    assert_int_equal(slots_count(&sample->written.written), sample->rig->placement.code.n);
    sample->io.written_bytes = 0;
    rig_forget_events(sample->rig);
}

static int compare(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct comparison *comparison = context;

    assert_int_equal(offset, comparison->next);
    assert_in_range(bytes, 1, comparison->end - offset);
    assert_true(memcmp(data, comparison->expected + offset, bytes) == 0);
    comparison->next += bytes;
    return 0;
}

struct outcome sample_try_read(const struct sample *sample, uint64_t offset, uint64_t bytes,
                               struct object_io *io)
{
    struct comparison comparison = { sample->data, offset, offset + bytes };
    struct outcome outcome = { 0 };

    outcome.rc = object_read(sample->rig->store, &sample->rig->placement, &sample->object, offset,
                             bytes, compare, &comparison, io, &outcome.err);
    outcome.delivered_bytes = comparison.next - offset;
    assert_true(outcome.rc == 0 ? outcome.delivered_bytes == bytes
                                : outcome.err.code == outcome.rc);
    return outcome;
}

uint64_t sample_read(struct sample *sample, uint64_t offset, uint64_t bytes)
{
    struct object_io io = { .timeout_ms = sample->io.timeout_ms };
    struct outcome outcome = sample_try_read(sample, offset, bytes, &io);

    assert_ok(outcome.rc, &outcome.err);
    return io.read_bytes;
}

struct verify_result sample_verify(struct sample *sample)
{
    struct slots all = slots_between(0, sample->rig->placement.code.n);
    struct verify_result result;

    assert_ok(object_verify(sample->rig->store, &sample->rig->placement, &sample->object, &all,
                            &result, &sample->io, &sample->err),
              &sample->err);
    return result;
}

struct buffer sample_load(const struct sample *sample, uint32_t slot)
{
    char *path = rig_fragment_file(sample->rig, &sample->object, slot);
    struct buffer fragment = { 0 };
    struct error err;

    assert_ok(file_read(path, GIB, &fragment, &err), &err);
    free(path);
    return fragment;
}

void sample_replace(const struct sample *sample, uint32_t slot, const struct buffer *fragment)
{
    char *path = rig_fragment_file(sample->rig, &sample->object, slot);
    int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

    assert_int_equal(pwrite_full(&system_os, fd, fragment->data, fragment->size, 0), 0);
    close(fd);
    free(path);
}

void sample_delete(const struct sample *sample, uint32_t slot)
{
    char *path = rig_fragment_file(sample->rig, &sample->object, slot);

    assert_int_equal(unlink(path), 0);
    free(path);
}

void sample_spoil(const struct sample *sample, uint32_t slot, uint64_t block)
{
    size_t stride = sample->object.symbol_bytes + TAG_BYTES;
    struct buffer fragment = sample_load(sample, slot);

    fragment.data[FRAGMENT_HEADER_BYTES + block * stride + (slot + block) * 997 % stride] ^= 0x10;
    sample_replace(sample, slot, &fragment);
    buffer_free(&fragment);
}

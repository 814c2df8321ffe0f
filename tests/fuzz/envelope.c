/* Envelopes: the input is laid over a good one, whose checksum is then mended as a forger would. */
#include "backend/envelope.h"

#include <assert.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "util/file.h"
#include "util/hash.h"

static struct keyring *keys[2]; /* plain, encrypted */
static struct buffer originals[2];

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void set_up(void)
{
    struct buffer text = { 0 }, wrapped = { 0 };
    int fd = memfd_create("key", 0), rc = pwrite_full(&system_os, fd, "key", 3, 0);
    char key_file[32];

    snprintf(key_file, sizeof(key_file), "/proc/self/fd/%d", fd);
    buffer_printf(&text, "some text");
    for (size_t i = 0; i < ARRAY_COUNT(keys); i++) {
        rc |= keyring_create(&system_os, &(struct id){ { 1 } }, i ? key_file : NULL, &wrapped,
                             &keys[i], NULL);
        assert(rc == 0);
        envelope_seal(keys[i], ENVELOPE_LABEL, "name", &text, &text, &originals[i]);
    }
    buffer_free(&wrapped);
    buffer_free(&text);
    close(fd);
}

static void try_forgery(const struct buffer *original, const uint8_t *data, size_t size)
{
    struct buffer file = { 0 }, body = { 0 };
    struct cursor preface;
    struct error err;
    struct id volume;

    buffer_put(&file, data, size);
    for (size_t i = 0; i < MIN(size, original->size); i++)
        file.data[i] ^= original->data[i];
    if (size >= HASH128_BYTES)
        hash128(file.data, size - HASH128_BYTES, 0, file.data + size - HASH128_BYTES);
    if (envelope_peek(ENVELOPE_LABEL, &file, &volume, &preface, &err) == 0)
        assert(preface.at >= file.data && preface.at + preface.left <= file.data + size);
    if (envelope_open(keys[0], ENVELOPE_LABEL, "name", &file, &body, &err) == 0)
        assert(body.size < size);
    if (envelope_open(keys[1], ENVELOPE_LABEL, "name", &file, &body, &err) == 0)
        assert(size == originals[1].size && memcmp(file.data, originals[1].data, size) == 0);
    buffer_free(&body);
    buffer_free(&file);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!keys[0])
        set_up();
    for (size_t i = 0; i < ARRAY_COUNT(originals); i++)
        try_forgery(&originals[i], data, size);
    return 0;
}

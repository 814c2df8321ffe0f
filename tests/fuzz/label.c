/* Labels: the input as a file, and as the preface and the body of a sound envelope. */
#include "cluster/label.h"

#include <assert.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct keyring *keys;
    struct buffer file = { 0 }, preface = { 0 }, body = { 0 };
    struct cursor cursor = cursor_over(data, size);
    size_t preface_bytes = cursor_u8(&cursor);
    struct id node = { 0 };
    struct error err;

    if (!keys)
        keyring_create(&system_os, &(struct id){ { 1 } }, NULL, &preface, &keys, &err);
    buffer_put(&file, data, size);
    if (label_open(keys, &file, &node, &err) == 0)
        assert(!id_is_none(&node));

    preface_bytes = MIN(preface_bytes, cursor.left);
    buffer_put(&preface, cursor_take(&cursor, preface_bytes), preface_bytes);
    buffer_put(&body, cursor.at, cursor.left);
    file.size = 0;
    envelope_seal(keys, ENVELOPE_LABEL, LABEL_NAME, &preface, &body, &file);
    if (label_open(keys, &file, &node, &err) == 0)
        assert(body.size == ID_BYTES && memcmp(&node, body.data, ID_BYTES) == 0);
    buffer_free(&file);
    buffer_free(&preface);
    buffer_free(&body);
    return 0;
}

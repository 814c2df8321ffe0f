#include "util/wire.h"

#include <stdarg.h>
#include <stdio.h>

#include "util/mem.h"

void buffer_free(struct buffer *buffer)
{
    free(buffer->data);
    *buffer = (struct buffer){ 0 };
}

uint8_t *buffer_extend(struct buffer *buffer, size_t bytes)
{
    buffer->data = xgrow(buffer->data, &buffer->capacity, MAX(buffer->size + bytes, 64), 1);
    buffer->size += bytes;
    return buffer->data + buffer->size - bytes;
}

void buffer_put(struct buffer *buffer, const void *data, size_t bytes)
{
    if (bytes > 0)
        memcpy(buffer_extend(buffer, bytes), data, bytes);
}

void buffer_put_u8(struct buffer *buffer, uint8_t value)
{
    *buffer_extend(buffer, 1) = value;
}

void buffer_put_u32(struct buffer *buffer, uint32_t value)
{
    store_le32(buffer_extend(buffer, sizeof(value)), value);
}

void buffer_put_u64(struct buffer *buffer, uint64_t value)
{
    store_le64(buffer_extend(buffer, sizeof(value)), value);
}

void buffer_put_varint(struct buffer *buffer, uint64_t value)
{
    for (; value >= 0x80; value >>= 7)
        buffer_put_u8(buffer, (uint8_t)(value | 0x80));
    buffer_put_u8(buffer, (uint8_t)value);
}

void buffer_put_id(struct buffer *buffer, const struct id *id)
{
    buffer_put(buffer, id->bytes, ID_BYTES);
}

void buffer_put_blob(struct buffer *buffer, const void *data, size_t bytes)
{
    buffer_put_varint(buffer, bytes);
    buffer_put(buffer, data, bytes);
}

void buffer_printf(struct buffer *buffer, const char *format, ...)
{
    va_list args;
    int length;

    va_start(args, format);
    length = vsnprintf(NULL, 0, format, args);
    va_end(args);
    if (length < 0)
        return;
    va_start(args, format);
    vsprintf((char *)buffer_extend(buffer, (size_t)length + 1), format, args);
    va_end(args);
    buffer->size--;
}

const uint8_t *cursor_take(struct cursor *cursor, size_t bytes)
{
    const uint8_t *start = cursor->at;

    if (bytes > cursor->left)
        cursor->failed = true;
    if (cursor->failed)
        return NULL;
    if (bytes > 0)
        cursor->at += bytes;
    cursor->left -= bytes;
    return start;
}

uint8_t cursor_u8(struct cursor *cursor)
{
    const uint8_t *bytes = cursor_take(cursor, 1);

    return bytes ? *bytes : 0;
}

uint32_t cursor_u32(struct cursor *cursor)
{
    const uint8_t *bytes = cursor_take(cursor, sizeof(uint32_t));

    return bytes ? load_le32(bytes) : 0;
}

uint64_t cursor_u64(struct cursor *cursor)
{
    const uint8_t *bytes = cursor_take(cursor, sizeof(uint64_t));

    return bytes ? load_le64(bytes) : 0;
}

uint64_t cursor_varint(struct cursor *cursor)
{
    uint64_t value = 0;

    for (unsigned shift = 0; shift < 64; shift += 7) {
        uint8_t byte = cursor_u8(cursor);

        if (cursor->failed || (shift == 63 && byte > 1))
            break;
        value |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return value;
    }
    cursor->failed = true;
    return 0;
}

struct id cursor_id(struct cursor *cursor)
{
    const uint8_t *bytes = cursor_take(cursor, ID_BYTES);
    struct id id = { 0 };

    if (bytes)
        memcpy(id.bytes, bytes, ID_BYTES);
    return id;
}

uint64_t cursor_bounded(struct cursor *cursor, uint64_t max)
{
    uint64_t value = cursor_varint(cursor);

    if (value > max)
        cursor->failed = true;
    return cursor->failed ? 0 : value;
}

const uint8_t *cursor_blob(struct cursor *cursor, size_t max_bytes, size_t *bytes)
{
    size_t length = cursor_bounded(cursor, max_bytes);
    const uint8_t *data = cursor_take(cursor, length);

    *bytes = data ? length : 0;
    return data;
}

char *cursor_string(struct cursor *cursor, size_t max_bytes)
{
    size_t length;
    const uint8_t *data = cursor_blob(cursor, max_bytes, &length);

    if (data && memchr(data, '\0', length))
        cursor->failed = true;
    if (!data || cursor->failed)
        return xstrdup("");
    return memcpy(xcalloc(length + 1, 1), data, length);
}

/* Building and taking apart stored bytes. Integers are little-endian; a varint is LEB128. */
#pragma once

#include <endian.h>
#include <string.h>

#include "util/id.h"

static inline uint32_t load_le32(const void *from)
{
    uint32_t value;

    memcpy(&value, from, sizeof(value));
    return le32toh(value);
}

static inline uint64_t load_le64(const void *from)
{
    uint64_t value;

    memcpy(&value, from, sizeof(value));
    return le64toh(value);
}

static inline void store_le32(void *to, uint32_t value)
{
    value = htole32(value);
    memcpy(to, &value, sizeof(value));
}

static inline void store_le64(void *to, uint64_t value)
{
    value = htole64(value);
    memcpy(to, &value, sizeof(value));
}

/* Bytes that grow as they are appended. All zeros is an empty buffer. */
struct buffer {
    uint8_t *data;
    size_t size, capacity;
};

void buffer_free(struct buffer *buffer);

/* Appends `bytes` uninitialized bytes and returns them; valid until the next append. */
uint8_t *buffer_extend(struct buffer *buffer, size_t bytes);
void buffer_put(struct buffer *buffer, const void *data, size_t bytes);
void buffer_put_u8(struct buffer *buffer, uint8_t value);
void buffer_put_u32(struct buffer *buffer, uint32_t value);
void buffer_put_u64(struct buffer *buffer, uint64_t value);
void buffer_put_varint(struct buffer *buffer, uint64_t value);
void buffer_put_id(struct buffer *buffer, const struct id *id);

/* A varint length, then the bytes. */
void buffer_put_blob(struct buffer *buffer, const void *data, size_t bytes);

/* Appends text, and keeps a NUL after it that `size` does not count. */
void buffer_printf(struct buffer *buffer, const char *format, ...) PRINTF_LIKE(2, 3);

/* Reads untrusted bytes. Past the end it gives zeros or NULL and sets `failed`, which stays set,
 * so a parser checks once, before it uses what it read. */
struct cursor {
    const uint8_t *at;
    size_t left;
    bool failed;
};

static inline struct cursor cursor_over(const void *data, size_t bytes)
{
    return (struct cursor){ .at = data, .left = bytes };
}

const uint8_t *cursor_take(struct cursor *cursor, size_t bytes);
uint8_t cursor_u8(struct cursor *cursor);
uint32_t cursor_u32(struct cursor *cursor);
uint64_t cursor_u64(struct cursor *cursor);
uint64_t cursor_varint(struct cursor *cursor);
struct id cursor_id(struct cursor *cursor);

/* A varint; one above `max` fails the cursor. */
uint64_t cursor_bounded(struct cursor *cursor, uint64_t max);
const uint8_t *cursor_blob(struct cursor *cursor, size_t max_bytes, size_t *bytes);

/* A blob without a NUL in it, as a string that the caller frees. Empty on failure. */
char *cursor_string(struct cursor *cursor, size_t max_bytes);

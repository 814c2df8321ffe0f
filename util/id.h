/* Random 128-bit names: of volumes, nodes and objects. All zeros means none. */
#pragma once

#include <string.h>

#include "util/base.h"
#include "util/os.h"

#define ID_BYTES 16
#define ID_HEX_LENGTH 32

struct id {
    uint8_t bytes[ID_BYTES];
};

struct id_text {
    char text[ID_HEX_LENGTH + 1];
};

struct id id_random(struct os *os);

/* Lower-case hexadecimal, for use within one expression: printf("%s", id_hex(&id).text). */
struct id_text id_hex(const struct id *id);

/* Reads the ID_HEX_LENGTH lower-case digits at `text`; what follows them is the caller's. */
bool id_parse(const char *text, struct id *out);

static inline bool id_equal(const struct id *a, const struct id *b)
{
    return memcmp(a, b, sizeof(*a)) == 0;
}

static inline bool id_is_none(const struct id *id)
{
    return id_equal(id, &(struct id){ 0 });
}

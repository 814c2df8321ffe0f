#include "util/id.h"

#include "util/os.h"

static const char digits[16] = "0123456789abcdef";

struct id id_random(struct os *os)
{
    struct id id;

    os_random(os, &id, sizeof(id));
    return id;
}

struct id_text id_hex(const struct id *id)
{
    struct id_text out = { 0 };

    for (size_t i = 0; i < ID_BYTES; i++) {
        out.text[2 * i] = digits[id->bytes[i] >> 4];
        out.text[2 * i + 1] = digits[id->bytes[i] & 15];
    }
    return out;
}

bool id_parse(const char *text, struct id *out)
{
    *out = (struct id){ 0 };
    for (size_t i = 0; i < ID_HEX_LENGTH; i++) {
        const char *digit = memchr(digits, text[i], sizeof(digits));

        if (!digit)
            return false;
        out->bytes[i / 2] = (uint8_t)(out->bytes[i / 2] << 4 | (digit - digits));
    }
    return true;
}

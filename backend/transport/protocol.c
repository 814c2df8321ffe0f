#include "backend/transport/protocol.h"

#include <ctype.h>

#include "util/file.h"
#include "util/mem.h"

#define TOKEN_FILE_MAX_BYTES (4 * KIB)

int protocol_load_token(const char *path, char **authorization, struct error *err)
{
    struct buffer file = { 0 };
    int rc = file_read(path, TOKEN_FILE_MAX_BYTES, &file, err);
    size_t start = 0, end = file.size;
    bool plain;

    if (end >= 3 && memcmp(file.data, "\xef\xbb\xbf", 3) == 0)
        start = 3;
    while (start < end && isspace(file.data[start]))
        start++;
    while (start < end && isspace(file.data[end - 1]))
        end--;
    plain = start < end;
    for (size_t i = start; i < end; i++)
        plain = plain && file.data[i] > ' ' && file.data[i] <= '~';
    if (rc == 0 && !plain)
        rc = error_set(err, -EINVAL,
                       "%s must hold one word of ASCII as the token; make one with "
                       "'openssl rand -hex 32'",
                       path);
    if (rc == 0)
        *authorization = xasprintf("Bearer %.*s", (int)(end - start), (char *)file.data + start);
    buffer_free(&file);
    return rc;
}

bool protocol_number(const char **text, uint64_t *out)
{
    const char *at = *text;
    uint64_t value = 0;

    for (; *at >= '0' && *at <= '9'; at++) {
        uint64_t digit = (uint64_t)(*at - '0');

        if (value > (INT64_MAX - digit) / 10)
            return false;
        value = value * 10 + digit;
    }
    if (at == *text)
        return false;
    *text = at;
    *out = value;
    return true;
}

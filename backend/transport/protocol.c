#include "backend/transport/protocol.h"

#include <ctype.h>
#include <openssl/evp.h>

#include "util/file.h"
#include "util/mem.h"

#define TOKEN_FILE_MAX_BYTES (4 * KIB)
#define BASIC "Basic "

/* NULL unless the text is "Basic NAME:PASSWORD". */
static char *basic_authorization(const uint8_t *text, size_t length)
{
    size_t scheme = strlen(BASIC);
    char *value;

    if (length <= scheme || strncasecmp((const char *)text, BASIC, scheme) != 0 ||
        !memchr(text, ':', length))
        return NULL;
    for (size_t i = 0; i < length; i++)
        if (text[i] < ' ')
            return NULL;
    value = xmalloc(2 * length + 1);
    EVP_EncodeBlock((uint8_t *)stpcpy(value, BASIC), text + scheme, (int)(length - scheme));
    return value;
}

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
    if (rc == 0 && plain)
        *authorization = xasprintf("Bearer %.*s", (int)(end - start), (char *)file.data + start);
    else if (rc == 0 && (start == end ||
                         !(*authorization = basic_authorization(file.data + start, end - start))))
        rc = error_set(err, -EINVAL,
                       "%s must hold one word of ASCII as the token, or 'Basic NAME:PASSWORD'; "
                       "make a token with 'openssl rand -hex 32'",
                       path);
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

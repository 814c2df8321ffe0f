#include "backend/keyfile.h"

#include <fcntl.h>
#include <libgen.h>
#include <openssl/asn1.h>
#include <openssl/crypto.h>
#include <string.h>
#include <unistd.h>

#include "util/file.h"
#include "util/mem.h"
#include "util/target.h"

#define BYTE_ORDER_MARK 0xfeff
#define UTF8_MAX_BYTES 4

enum encoding {
    UTF8,
    UTF16_LITTLE,
    UTF16_BIG,
    LATIN1,
};

static struct secret secret_new(size_t capacity)
{
    return (struct secret){ .data = xmalloc(capacity), .capacity = capacity };
}

void secret_free(struct secret *secret)
{
    if (secret->data)
        OPENSSL_cleanse(secret->data, secret->capacity);
    free(secret->data);
    *secret = (struct secret){ 0 };
}

static enum encoding guess_encoding(const uint8_t *file, size_t bytes)
{
    if (bytes >= 2 && file[0] == 0xff && file[1] == 0xfe)
        return UTF16_LITTLE;
    return bytes >= 2 && file[0] == 0xfe && file[1] == 0xff ? UTF16_BIG : UTF8;
}

static unsigned long utf16_unit(enum encoding encoding, const uint8_t *at)
{
    return encoding == UTF16_BIG ? at[0] * 256UL + at[1] : at[1] * 256UL + at[0];
}

/* Returns the character's length, or 0 if it is malformed. */
static size_t decode(enum encoding encoding, const uint8_t *at, size_t left, unsigned long *out)
{
    if (encoding == LATIN1) {
        *out = *at;
        return 1;
    }
    if (encoding == UTF8) {
        int length = UTF8_getc(at, (int)MIN(left, UTF8_MAX_BYTES), out);

        return (size_t)MAX(length, 0);
    }
    if (left < 2)
        return 0;
    *out = utf16_unit(encoding, at);
    if ((*out & 0xfc00) != 0xd800 || left < 4 || (utf16_unit(encoding, at + 2) & 0xfc00) != 0xdc00)
        return 2;
    *out = 0x10000 + ((*out & 0x3ff) << 10 | (utf16_unit(encoding, at + 2) & 0x3ff));
    return 4;
}

static bool is_text(unsigned long character)
{
    if (character < ' ')
        return character == '\t' || character == '\n' || character == '\r';
    return character != 0x7f && (character < 0xd800 || character > 0xdfff) && character <= 0x10ffff;
}

static bool parse_text(enum encoding encoding, const uint8_t *file, size_t bytes,
                       struct secret *out)
{
    out->bytes = 0;
    for (size_t at = 0, length; at < bytes; at += length) {
        unsigned long character;

        length = decode(encoding, file + at, bytes - at, &character);
        if (length == 0 || !is_text(character))
            return false;
        if (character != '\r' && (character != BYTE_ORDER_MARK || at > 0))
            out->bytes += (size_t)UTF8_putc(out->data + out->bytes, UTF8_MAX_BYTES, character);
    }
    while (out->bytes > 0 && out->data[out->bytes - 1] == '\n')
        out->bytes--;
    return true;
}

struct secret keyfile_parse(const uint8_t *file, size_t bytes)
{
    struct secret secret = secret_new(2 * bytes + UTF8_MAX_BYTES);

    if (!parse_text(guess_encoding(file, bytes), file, bytes, &secret) &&
        !parse_text(LATIN1, file, bytes, &secret)) {
        memcpy(secret.data, file, bytes);
        secret.bytes = bytes;
    }
    return secret;
}

/* Not file_read(), which leaves copies behind in memory. Returns 0 or an errno value. */
static int read_whole(const char *path, struct secret *file)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC), failure = 0;
    ssize_t got = 1;

    if (fd < 0)
        return errno;
    while (got > 0 && file->bytes < file->capacity) {
        got = TEMP_FAILURE_RETRY(read(fd, file->data + file->bytes, file->capacity - file->bytes));
        if (got < 0)
            failure = errno;
        else
            file->bytes += (size_t)got;
    }
    close(fd);
    return failure;
}

int keyfile_read(const char *path, struct secret *out, struct error *err)
{
    struct secret file = secret_new(KEYFILE_MAX_BYTES + 1);
    int failure = read_whole(path, &file);
    bool too_large = file.bytes > KEYFILE_MAX_BYTES;

    *out = keyfile_parse(file.data, failure || too_large ? 0 : file.bytes);
    secret_free(&file);
    if (out->bytes > 0)
        return 0;
    secret_free(out);
    if (failure)
        return error_set(err, -EKEYREJECTED,
                         "cannot read key file %s: %s; check its path and its permissions", path,
                         strerror(failure));
    if (too_large)
        return error_set(err, -EKEYREJECTED,
                         "key file %s is larger than 1 MiB; is it the right file?", path);
    return error_set(err, -EKEYREJECTED,
                     "key file %s is empty; it must hold a passphrase or random bytes, such as "
                     "those of `head -c 32 /dev/urandom`",
                     path);
}

/* The file may be seconds old. Not every filesystem can sync, so only a lost write counts. */
static int sync_file(const char *path, struct error *err)
{
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC), rc = 0;
    char *copy = xstrdup(path);

    if (fd >= 0 && fsync(fd) < 0 && (errno == EIO || errno == ENOSPC || errno == EDQUOT))
        rc = error_from_errno(err, errno, "key file %s is not safely on its disk", path);
    if (fd >= 0)
        close(fd);
    file_sync_dir(&system_os, dirname(copy), NULL);
    free(copy);
    return rc;
}

int keyfile_make_durable(const char *path, const char *state_dir, struct error *err)
{
    char *resolved = realpath(path, NULL);
    int rc;

    if (!resolved)
        return error_set(err, -EKEYREJECTED,
                         "key file %s cannot be found again (%s); each mount reads it, so name a "
                         "file and not a pipe",
                         path, strerror(errno));
    if (target_holds(state_dir, resolved))
        rc = error_set(err, -EKEYREJECTED,
                       "key file %s is inside the volume that it would open; keep it elsewhere",
                       path);
    else
        rc = sync_file(resolved, err);
    free(resolved);
    return rc;
}

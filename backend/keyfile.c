#include "backend/keyfile.h"

#include <fcntl.h>
#include <libgen.h>
#include <openssl/asn1.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/file.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/progress.h"
#include "util/target.h"

#define BYTE_ORDER_MARK 0xfeff
#define UTF8_MAX_BYTES 4
#define STRONG_MIN_BYTES 16
#define STRONG_MIN_DISTINCT 8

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

static int read_file(const char *path, struct secret *out, struct error *err)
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
                         "cannot read key file %s: %s; check its path and its permissions, or type "
                         "its passphrase with --key-file " KEYFILE_PROMPT,
                         path, strerror(failure));
    if (too_large)
        return error_set(err, -EKEYREJECTED,
                         "key file %s is larger than 1 MiB; is it the right file?", path);
    return error_set(err, -EKEYREJECTED,
                     "key file %s is empty; it must hold a passphrase or random bytes, such as "
                     "those of `head -c 32 /dev/urandom`",
                     path);
}

/* Opening a volume may take the key several times, and asks once. */
static _Thread_local char typed[PASSPHRASE_MAX_BYTES + 1];

bool keyfile_is_prompt(const char *path)
{
    return path && strcmp(path, KEYFILE_PROMPT) == 0;
}

const char *keyfile_prompt_if_attended(void)
{
    return isatty(STDIN_FILENO) ? KEYFILE_PROMPT : NULL;
}

void keyfile_remember(const char *passphrase)
{
    OPENSSL_cleanse(typed, sizeof(typed));
    snprintf(typed, sizeof(typed), "%s", passphrase ? passphrase : "");
}

/* Only the main thread asks: the others belong to a daemon, whose terminal nobody watches. */
static int ask(const char *prompt, char out[PASSPHRASE_MAX_BYTES + 1], struct error *err)
{
    int fd, failed;

    if (gettid() != getpid())
        return error_set(
            err, -EKEYREJECTED,
            "the daemon cannot ask for a passphrase; use 'liquidctl rekey --passphrase TARGET'");
    fd = open(KEYFILE_PROMPT, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return error_set(err, -EKEYREJECTED,
                         "there is no terminal to ask for the passphrase; put it in a file, and "
                         "give that with --key-file FILE, or to a mount with -o key_file=FILE");
    close(fd);
    progress_suspend();
    failed = EVP_read_pw_string(out, PASSPHRASE_MAX_BYTES, prompt, 0);
    progress_resume();
    if (!failed && out[0])
        return 0;
    OPENSSL_cleanse(out, PASSPHRASE_MAX_BYTES + 1);
    return error_set(err, -EKEYREJECTED, "no passphrase was typed; it has 1 to %d bytes",
                     PASSPHRASE_MAX_BYTES);
}

int keyfile_read(const char *path, struct secret *out, struct error *err)
{
    int rc;

    if (!keyfile_is_prompt(path))
        return read_file(path, out, err);
    rc = typed[0] ? 0 : ask("Passphrase of the volume: ", typed, err);
    if (rc == 0)
        *out = keyfile_parse((const uint8_t *)typed, strlen(typed));
    return rc;
}

static void warn_if_weak(const uint8_t *secret, size_t bytes)
{
    bool seen[UINT8_MAX + 1] = { 0 };
    size_t distinct = 0;

    for (size_t i = 0; i < bytes; i++) {
        distinct += !seen[secret[i]];
        seen[secret[i]] = true;
    }
    if (bytes < STRONG_MIN_BYTES || distinct < STRONG_MIN_DISTINCT)
        log_warning("this key is easy to guess, and whoever has a node can try guesses; 'liquidctl "
                    "rekey TARGET FILE' takes a better one, such as six random words");
}

int keyfile_ask_new(char out[PASSPHRASE_MAX_BYTES + 1], struct error *err)
{
    char again[PASSPHRASE_MAX_BYTES + 1] = "";
    int rc = ask("New passphrase: ", out, err);

    if (rc == 0)
        rc = ask("The same again: ", again, err);
    if (rc == 0 && strcmp(out, again) != 0)
        rc = error_set(err, -EKEYREJECTED, "the two passphrases differ; nothing was changed");
    if (rc == 0)
        warn_if_weak((const uint8_t *)out, strlen(out));
    OPENSSL_cleanse(again, sizeof(again));
    return rc;
}

static bool is_regular(const char *path, struct stat *file)
{
    return path && stat(path, file) == 0 && S_ISREG(file->st_mode);
}

void keyfile_warn_if_exposed(const char *path)
{
    struct stat file;

    if (is_regular(path, &file) && (file.st_mode & S_IROTH))
        log_warning("every user may read the key file; run 'chmod 600 %s'", path);
}

void keyfile_warn_of_new(const char *path)
{
    struct secret secret;
    struct stat file;

    if (!is_regular(path, &file) || read_file(path, &secret, NULL) < 0)
        return;
    warn_if_weak(secret.data, secret.bytes);
    secret_free(&secret);
    keyfile_warn_if_exposed(path);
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
    char *resolved;
    int rc;

    if (keyfile_is_prompt(path))
        return 0;
    resolved = realpath(path, NULL);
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

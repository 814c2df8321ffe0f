#include <ctype.h>
#include <curl/curl.h>
#include <string.h>
#include <unistd.h>

#include "backend/location.h"
#include "util/mem.h"
#include "util/wire.h"

#define BUCKET_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_"

static bool has_prefix(const char *text, const char *prefix)
{
    return strncasecmp(text, prefix, strlen(prefix)) == 0;
}

/* Appends "/NAME" for each name in `path`, with "." and ".." resolved. */
static void put_names(struct buffer *out, const char *path)
{
    size_t floor = out->size;

    for (size_t length; *path; path += length + (path[length] == '/')) {
        length = strcspn(path, "/");
        if (length == 2 && has_prefix(path, "..")) {
            while (out->size > floor && out->data[--out->size] != '/')
                continue;
        } else if (length > 1 || (length == 1 && path[0] != '.')) {
            buffer_printf(out, "/%.*s", (int)length, path);
        }
    }
    buffer_printf(out, "%s", "");
}

int location_of_path(const char *text, char **out, struct error *err)
{
    char *here = text[0] == '/' ? xstrdup("") : getcwd(NULL, 0), *whole;
    struct buffer path = { 0 };

    if (!here)
        return error_from_errno(err, errno, "cannot find the current directory");
    whole = xasprintf("%s/%s", here, text);
    put_names(&path, whole);
    if (path.size == 0)
        buffer_printf(&path, "/");
    free(whole);
    free(here);
    *out = (char *)path.data;
    return 0;
}

/* Escapes what a URL cannot hold, and spells the escapes that are there in one way. */
static char *escape_path(const char *path)
{
    struct buffer out = { 0 };

    for (const uint8_t *at = (const uint8_t *)path; *at; at++) {
        bool escaped = *at == '%' && isxdigit(at[1]) && isxdigit(at[2]);
        uint8_t byte = *at;

        if (escaped) {
            byte = (uint8_t)strtol((char[]){ (char)at[1], (char)at[2], '\0' }, NULL, 16);
            at += 2;
        }
        if (byte > 0 && byte < 0x80 && (isalnum(byte) || strchr("/-._~!$&'()*+,;=:", byte)))
            buffer_put_u8(&out, byte);
        else
            buffer_printf(&out, "%%%02X", byte);
    }
    buffer_put_u8(&out, 0);
    return (char *)out.data;
}

static int put_origin(struct buffer *out, const char *text, size_t length, struct error *err)
{
    char *origin = xasprintf("%.*s", (int)length, text), *canonical = NULL;
    CURLU *url = curl_url();
    CURLUcode code = curl_url_set(url, CURLUPART_URL, origin, 0);
    int rc = 0;

    if (code == CURLUE_OK)
        code = curl_url_get(url, CURLUPART_URL, &canonical, CURLU_NO_DEFAULT_PORT);
    if (code != CURLUE_OK)
        rc = error_set(err, -EINVAL,
                       "'%s' has no valid host and port; write it like "
                       "http://host:7402/1 or http://[fd00::1]:7402/1",
                       text);
    for (const char *at = canonical; rc == 0 && at[1]; at++) /* All but the final slash. */
        buffer_put_u8(out, (uint8_t)(strchr(canonical, '%') ? *at : tolower((uint8_t)*at)));
    curl_free(canonical);
    curl_url_cleanup(url);
    free(origin);
    return rc;
}

int location_of_url(const char *text, char **out, struct error *err)
{
    size_t scheme = has_prefix(text, "https://") ? 8 : has_prefix(text, "http://") ? 7 : 0;
    size_t origin = scheme + strcspn(text + scheme, "/");
    struct buffer url = { 0 };
    char *path;
    int rc;

    /* Not quoted: these are the places where a secret would be. */
    if (strpbrk(text, "@?#"))
        return error_set(err, -EINVAL,
                         "a URL here cannot have a user, a password, '?' or '#'; "
                         "put a token in a file and name that with token_file=");
    if (scheme == 0)
        return error_set(err, -EINVAL, "'%s' must begin with http:// or https://", text);
    rc = put_origin(&url, text, origin, err);
    if (rc < 0)
        return rc;
    path = escape_path(text + origin);
    put_names(&url, path);
    free(path);
    *out = (char *)url.data;
    return 0;
}

static int canonical_bucket(const char *text, char **out, struct error *err)
{
    const char *bucket = text + strlen("s3://");
    size_t length = strspn(bucket, BUCKET_CHARACTERS);
    struct buffer location = { 0 };

    if (!isalnum((uint8_t)bucket[0]) || (bucket[length] && bucket[length] != '/'))
        return error_set(err, -EINVAL,
                         "write an S3 node like s3://bucket/prefix "
                         "endpoint=https://host, and keep its keys in ~/.aws/credentials");
    buffer_printf(&location, "s3://%.*s", (int)length, bucket);
    put_names(&location, bucket + length);
    *out = (char *)location.data;
    return 0;
}

static bool looks_like_path(const char *word, bool bare_names)
{
    if (word[0] == '/' || has_prefix(word, "./") || has_prefix(word, "../"))
        return true;
    return bare_names && word[0] && word[0] != '~' && word[strcspn(word, ":/")] != ':';
}

static int locate(const char *word, bool bare_names, enum address_kind *kind, char **out,
                  struct error *err)
{
    for (const char *at = word; *at; at++)
        if ((uint8_t)*at < ' ' || *at == 0x7f)
            return error_set(err, -EINVAL, "a node's address cannot hold a control character");
    if (has_prefix(word, "http://") || has_prefix(word, "https://")) {
        *kind = ADDRESS_HTTP;
        return location_of_url(word, out, err);
    }
    if (has_prefix(word, "s3://")) {
        *kind = ADDRESS_S3;
        return canonical_bucket(word, out, err);
    }
    if (has_prefix(word, "file:///"))
        word += strlen("file://");
    if (!looks_like_path(word, bare_names))
        return error_set(err, -EINVAL,
                         "'%s' is not a node; begin it with http://, https://, "
                         "s3:// or, for a directory, / or ./",
                         strpbrk(word, "@?") ? "..." : word);
    *kind = ADDRESS_DIRECTORY;
    return location_of_path(word, out, err);
}

int location_check_length(char **value, struct error *err)
{
    if (strlen(*value) <= ADDRESS_VALUE_MAX)
        return 0;
    free(*value);
    *value = NULL;
    return error_set(err, -EINVAL, "an address or a tag can have at most %d bytes",
                     ADDRESS_VALUE_MAX);
}

int location_parse(const char *word, bool bare_names, enum address_kind *kind, char **out,
                   struct error *err)
{
    int rc = locate(word, bare_names, kind, out, err);

    return rc < 0 ? rc : location_check_length(out, err);
}

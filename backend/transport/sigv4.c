#include "backend/transport/sigv4.h"

#include <openssl/hmac.h>
#include <openssl/sha.h>
#include <stdio.h>

#include "backend/transport/http.h"
#include "util/mem.h"

#define ALGORITHM "AWS4-HMAC-SHA256"
#define UNSIGNED_BODY "UNSIGNED-PAYLOAD"

struct sha256 {
    uint8_t bytes[SHA256_DIGEST_LENGTH];
};

struct sha256_hex {
    char text[2 * SHA256_DIGEST_LENGTH + 1];
};

/* The signed headers, in three forms. */
struct signed_headers {
    struct curl_slist *list;
    struct buffer lines, names;
};

static struct sha256_hex to_hex(struct sha256 digest)
{
    struct sha256_hex hex;

    for (size_t i = 0; i < sizeof(digest.bytes); i++)
        snprintf(hex.text + 2 * i, 3, "%02x", digest.bytes[i]);
    return hex;
}

static struct sha256 hmac(const void *key, size_t key_bytes, const char *text, size_t length)
{
    struct sha256 mac;

    if (!HMAC(EVP_sha256(), key, (int)key_bytes, (const uint8_t *)text, length, mac.bytes, NULL))
        abort();
    return mac;
}

/* The key is derived from the secret through each part of the scope in turn. */
static struct sha256_hex sign(const char *secret, const char *scope, const char *text)
{
    char *first = xasprintf("AWS4%s", secret);
    struct sha256 key = hmac(first, strlen(first), scope, strcspn(scope, "/"));

    free(first);
    while ((scope = strchr(scope, '/'))) {
        scope++;
        key = hmac(key.bytes, sizeof(key.bytes), scope, strcspn(scope, "/"));
    }
    return to_hex(hmac(key.bytes, sizeof(key.bytes), text, strlen(text)));
}

/* Call it in the order of the names. */
static void add_signed(struct signed_headers *headers, const char *name, const char *value)
{
    http_add_header(&headers->list, name, value);
    buffer_printf(&headers->lines, "%s:%s\n", name, value);
    buffer_printf(&headers->names, "%s%s", headers->names.size ? ";" : "", name);
}

static struct sha256_hex hash_request(const char *verb, const char *target,
                                      const struct signed_headers *headers)
{
    int path = (int)strcspn(target, "?");
    char *request = xasprintf("%s\n%.*s\n%s\n%s\n%s\n" UNSIGNED_BODY, verb, path, target,
                              target[path] ? target + path + 1 : "", (char *)headers->lines.data,
                              (char *)headers->names.data);
    struct sha256 digest;

    SHA256((const uint8_t *)request, strlen(request), digest.bytes);
    free(request);
    return to_hex(digest);
}

struct curl_slist *sigv4_headers(const struct aws_settings *settings, const char *region,
                                 const char *verb, const char *url, time_t now)
{
    char *origin = http_origin(url), *scope, *text, *authorization;
    struct signed_headers headers = { 0 };
    char date[sizeof("20260101T000000Z")] = "";
    struct tm utc;

    strftime(date, sizeof(date), "%Y%m%dT%H%M%SZ", gmtime_r(&now, &utc));
    add_signed(&headers, "host", strstr(origin, "://") + strlen("://"));
    add_signed(&headers, "x-amz-content-sha256", UNSIGNED_BODY);
    add_signed(&headers, "x-amz-date", date);
    if (settings->session_token)
        add_signed(&headers, "x-amz-security-token", settings->session_token);
    scope = xasprintf("%.8s/%s/s3/aws4_request", date, region);
    text = xasprintf(ALGORITHM "\n%s\n%s\n%s", date, scope,
                     hash_request(verb, url + strlen(origin), &headers).text);
    authorization =
        xasprintf(ALGORITHM " Credential=%s/%s, SignedHeaders=%s, Signature=%s", settings->key_id,
                  scope, (char *)headers.names.data, sign(settings->secret, scope, text).text);
    http_add_header(&headers.list, "Authorization", authorization);
    buffer_free(&headers.lines);
    buffer_free(&headers.names);
    free(authorization);
    free(text);
    free(scope);
    free(origin);
    return headers.list;
}

#include "backend/envelope.h"

#include <assert.h>

#include "util/hash.h"

#define ENVELOPE_MAGIC "LQEN"

/* As it is stored. The preface, the body, a cipher's tag if encrypted, and a checksum follow.
 * Later formats keep this frame, so that damage or forgery never passes for a newer version. */
struct envelope_header {
    uint8_t magic[4];
    uint8_t version, kind, encrypted, zero;
    struct id volume;
    uint8_t name_hash[HASH128_BYTES];
    uint8_t salt[16];
    uint8_t preface_bytes[4];
};

static_assert(sizeof(struct envelope_header) == 60, "the stored form has no padding");

struct envelope {
    struct envelope_header header;
    struct cursor preface, body;
};

static const char *kind_name(enum envelope_kind kind)
{
    static const char *const names[] = {
        [ENVELOPE_LABEL] = "label",
        [ENVELOPE_ROSTER] = "roster",
        [ENVELOPE_HEAD] = "head",
        [ENVELOPE_CLAIM] = "claim",
    };

    return kind < ARRAY_COUNT(names) && names[kind] ? names[kind] : "file";
}

/* The salt gives each file a key of its own, so the nonce can be zero. The name itself goes into
 * the key, because its hash is no proof against a forger. */
static struct cipher *envelope_cipher(const struct keyring *keys,
                                      const struct envelope_header *header, const char *name)
{
    struct buffer context = { 0 };
    struct cipher *cipher;

    buffer_put(&context, header, sizeof(*header));
    buffer_put(&context, name, strlen(name));
    cipher = keyring_cipher(keys, context.data, context.size);
    buffer_free(&context);
    return cipher;
}

void envelope_seal_version(const struct keyring *keys, enum envelope_kind kind, uint8_t version,
                           const char *name, const struct buffer *preface,
                           const struct buffer *body, struct buffer *out)
{
    struct envelope_header header = { .magic = ENVELOPE_MAGIC,
                                      .version = version,
                                      .kind = (uint8_t)kind,
                                      .encrypted = keyring_is_encrypted(keys),
                                      .volume = *keyring_volume(keys) };
    size_t start = out->size, preface_bytes = preface ? preface->size : 0;
    uint8_t checksum[HASH128_BYTES];

    hash128(name, strlen(name), 0, header.name_hash);
    store_le32(header.preface_bytes, (uint32_t)preface_bytes);
    if (header.encrypted)
        keyring_random(keys, header.salt, sizeof(header.salt));
    buffer_put(out, &header, sizeof(header));
    if (preface)
        buffer_put(out, preface->data, preface->size);
    if (header.encrypted) {
        struct cipher *cipher = envelope_cipher(keys, &header, name);
        uint8_t *sealed = buffer_extend(out, body->size + CIPHER_TAG_BYTES);
        struct cipher_message message = { .clear = sealed - preface_bytes,
                                          .clear_bytes = preface_bytes,
                                          .in = body->data,
                                          .out = sealed,
                                          .bytes = body->size };

        cipher_seal(cipher, &message, sealed + body->size);
        cipher_free(cipher);
    } else {
        buffer_put(out, body->data, body->size);
    }
    hash128(out->data + start, out->size - start, 0, checksum);
    buffer_put(out, checksum, sizeof(checksum));
}

void envelope_seal(const struct keyring *keys, enum envelope_kind kind, const char *name,
                   const struct buffer *preface, const struct buffer *body, struct buffer *out)
{
    envelope_seal_version(keys, kind, ENVELOPE_VERSION, name, preface, body, out);
}

static int parse(enum envelope_kind kind, const struct buffer *file, struct envelope *out,
                 struct error *err)
{
    const struct envelope_header *header = &out->header;
    uint8_t checksum[HASH128_BYTES];
    size_t checked_bytes = file->size - sizeof(checksum), preface_bytes;

    if (file->size < sizeof(*header) + sizeof(checksum) ||
        memcmp(file->data, ENVELOPE_MAGIC, sizeof(header->magic)) != 0)
        return error_set(err, -EBADMSG, "not a liquidfs %s", kind_name(kind));
    memcpy(&out->header, file->data, sizeof(*header));
    hash128(file->data, checked_bytes, 0, checksum);
    preface_bytes = load_le32(header->preface_bytes);
    out->body = cursor_over(file->data + sizeof(*header), checked_bytes - sizeof(*header));
    out->preface = cursor_over(cursor_take(&out->body, preface_bytes), preface_bytes);
    if (memcmp(checksum, file->data + checked_bytes, sizeof(checksum)) != 0 || out->body.failed ||
        header->version == 0 || header->encrypted > 1)
        return error_set(err, -EBADMSG, "the %s is damaged", kind_name(kind));
    if (header->kind != kind)
        return error_set(err, -EBADMSG, "a %s stands in the place of a %s", kind_name(header->kind),
                         kind_name(kind));
    return 0;
}

static int check_version(const struct envelope_header *header, struct error *err)
{
    unsigned known = header->kind == ENVELOPE_HEAD ? ENVELOPE_VERSION_FEATURES : ENVELOPE_VERSION;

    if (header->version <= known)
        return 0;
    return error_set(
        err, -EPROTONOSUPPORT,
        "the %s has format %u, and this liquidfs reads only formats up to %u; upgrade it",
        kind_name(header->kind), header->version, known);
}

static bool decrypt(const struct keyring *keys, const struct envelope *envelope, const char *name,
                    struct buffer *body)
{
    struct cipher_message message = { .clear = envelope->preface.at,
                                      .clear_bytes = envelope->preface.left,
                                      .in = envelope->body.at,
                                      .bytes = envelope->body.left - CIPHER_TAG_BYTES };
    struct cipher *cipher;
    bool authentic;

    if (envelope->body.left < CIPHER_TAG_BYTES)
        return false;
    message.out = message.bytes > 0 ? buffer_extend(body, message.bytes) : NULL;
    cipher = envelope_cipher(keys, &envelope->header, name);
    authentic = cipher_open(cipher, &message, message.in + message.bytes);
    cipher_free(cipher);
    return authentic;
}

int envelope_open(const struct keyring *keys, enum envelope_kind kind, const char *name,
                  const struct buffer *file, struct buffer *body, struct error *err)
{
    struct envelope envelope;
    const struct envelope_header *header = &envelope.header;
    uint8_t name_hash[HASH128_BYTES];
    size_t start = body->size;
    int rc = parse(kind, file, &envelope, err);

    if (rc < 0)
        return rc;
    if (!id_equal(&header->volume, keyring_volume(keys)))
        return error_set(err, -EXDEV, "the %s belongs to another volume, %s", kind_name(kind),
                         id_hex(&header->volume).text);
    hash128(name, strlen(name), 0, name_hash);
    if (memcmp(name_hash, header->name_hash, sizeof(name_hash)) != 0)
        return error_set(err, -EBADMSG, "the %s was written under another name", kind_name(kind));

    if (header->encrypted != keyring_is_encrypted(keys) ||
        (header->encrypted && !decrypt(keys, &envelope, name, body)))
        rc = error_set(err, -EBADMSG, "the %s is forged: it was not made with the volume's key",
                       kind_name(kind));
    else
        rc = check_version(header, err);
    if (rc < 0)
        body->size = start;
    else if (!header->encrypted)
        buffer_put(body, envelope.body.at, envelope.body.left);
    return rc;
}

int envelope_peek(enum envelope_kind kind, const struct buffer *file, struct id *volume,
                  struct cursor *preface, struct error *err)
{
    struct envelope envelope;
    int rc = parse(kind, file, &envelope, err);

    if (rc < 0)
        return rc;
    *volume = envelope.header.volume;
    if (preface)
        *preface = envelope.preface;
    return check_version(&envelope.header, err);
}

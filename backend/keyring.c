#include "backend/keyring.h"

#include <assert.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>
#include <openssl/kdf.h>

#include "backend/keyfile.h"
#include "util/mem.h"
#include "util/os.h"

#define WRAP_VERSION 1

/* scrypt takes 128 * r * N bytes. The limits keep a forged label from costing more than seconds. */
#define SCRYPT_LOG_N 15
#define SCRYPT_R 8
#define SCRYPT_MAX_LOG_N 18
#define SCRYPT_MAX_P 4

struct keyring {
    struct os *os;
    struct id volume;
    bool encrypted;
    uint8_t key[CIPHER_KEY_BYTES];
};

/* As it is stored. */
struct wrapped_key {
    uint8_t version, log_n, r, p;
    uint8_t salt[16];
    uint8_t key[CIPHER_KEY_BYTES];
    uint8_t tag[CIPHER_TAG_BYTES];
};

static_assert(sizeof(struct wrapped_key) == 68, "the stored form has no padding");

static int wrapping_cipher(const struct wrapped_key *wrap, const char *key_file,
                           struct cipher **out, struct error *err)
{
    uint8_t key[CIPHER_KEY_BYTES];
    struct secret secret;
    int stretched, rc = keyfile_read(key_file, &secret, err);

    if (rc < 0)
        return rc;
    stretched = EVP_PBE_scrypt((char *)secret.data, secret.bytes, wrap->salt, sizeof(wrap->salt),
                               UINT64_C(1) << wrap->log_n, wrap->r, wrap->p, GIB, key, sizeof(key));
    secret_free(&secret);
    if (!stretched)
        return error_set(err, -ENOMEM, "cannot stretch the key in %s; free some memory", key_file);
    *out = cipher_new(key);
    return 0;
}

/* The salt makes each wrapping key unique, so the nonce can be zero. */
static struct cipher_message wrapping(const struct id *volume, const uint8_t *in, uint8_t *out)
{
    return (struct cipher_message){ .clear = volume->bytes,
                                    .clear_bytes = ID_BYTES,
                                    .in = in,
                                    .out = out,
                                    .bytes = CIPHER_KEY_BYTES };
}

int keyring_rewrap(const struct keyring *keys, const char *key_file, struct buffer *wrapped,
                   struct error *err)
{
    struct wrapped_key wrap = {
        .version = WRAP_VERSION, .log_n = SCRYPT_LOG_N, .r = SCRYPT_R, .p = 1
    };
    struct cipher_message message = wrapping(&keys->volume, keys->key, wrap.key);
    struct cipher *cipher;
    int rc;

    if (!keys->encrypted)
        return error_set(err, -EKEYREJECTED,
                         "the volume is not encrypted; only mkfs.liquidfs --key-file makes one "
                         "that is");
    os_random(keys->os, wrap.salt, sizeof(wrap.salt));
    rc = wrapping_cipher(&wrap, key_file, &cipher, err);
    if (rc < 0)
        return rc;
    cipher_seal(cipher, &message, wrap.tag);
    cipher_free(cipher);
    buffer_put(wrapped, &wrap, sizeof(wrap));
    return 0;
}

static int parse_wrapped(const struct buffer *wrapped, struct wrapped_key *wrap, struct error *err)
{
    if (wrapped->data[0] > WRAP_VERSION)
        return error_set(err, -EPROTONOSUPPORT,
                         "the volume's key is wrapped in format %u; upgrade liquidfs to read it",
                         wrapped->data[0]);
    if (wrapped->size == sizeof(*wrap)) {
        memcpy(wrap, wrapped->data, sizeof(*wrap));
        if (wrap->version == WRAP_VERSION && wrap->log_n >= 1 && wrap->log_n <= SCRYPT_MAX_LOG_N &&
            wrap->r == SCRYPT_R && wrap->p >= 1 && wrap->p <= SCRYPT_MAX_P)
            return 0;
    }
    return error_set(err, -EBADMSG,
                     "the volume's wrapped key is damaged; every node has a copy, which "
                     "liquidfsck --recover uses");
}

static int refuse_key(const char *key_file, struct error *err)
{
    if (keyfile_is_prompt(key_file))
        return error_set(err, -EKEYREJECTED,
                         "wrong key: that passphrase does not unlock this volume; try again, or "
                         "give a key file with --key-file FILE");
    return error_set(err, -EKEYREJECTED,
                     "wrong key: %s does not unlock this volume; give the key file that it was "
                     "made with, or last changed to",
                     key_file);
}

static int unwrap(struct keyring *keys, const char *key_file, const struct buffer *wrapped,
                  struct error *err)
{
    struct wrapped_key wrap = { 0 };
    struct cipher_message message = wrapping(&keys->volume, wrap.key, keys->key);
    struct cipher *cipher;
    int rc = parse_wrapped(wrapped, &wrap, err);

    if (rc == 0)
        rc = wrapping_cipher(&wrap, key_file, &cipher, err);
    if (rc < 0)
        return rc;
    if (!cipher_open(cipher, &message, wrap.tag))
        rc = refuse_key(key_file, err);
    cipher_free(cipher);
    return rc;
}

static struct keyring *keyring_new(struct os *os, const struct id *volume, bool encrypted)
{
    return xmemdup(&(struct keyring){ .os = os, .volume = *volume, .encrypted = encrypted },
                   sizeof(struct keyring));
}

static int return_or_free(struct keyring *keys, int rc, struct keyring **out)
{
    if (rc < 0)
        keyring_free(keys);
    else
        *out = keys;
    return rc;
}

int keyring_create(struct os *os, const struct id *volume, const char *key_file,
                   struct buffer *wrapped, struct keyring **out, struct error *err)
{
    struct keyring *keys = keyring_new(os, volume, key_file != NULL);

    if (!key_file)
        return return_or_free(keys, 0, out);
    os_random(os, keys->key, sizeof(keys->key));
    return return_or_free(keys, keyring_rewrap(keys, key_file, wrapped, err), out);
}

int keyring_open(struct os *os, const struct id *volume, const char *key_file,
                 const struct buffer *wrapped, struct keyring **out, struct error *err)
{
    bool encrypted = wrapped && wrapped->size > 0;
    struct keyring *keys;

    if (encrypted && !key_file)
        return error_set(err, -EKEYREJECTED,
                         "the volume is encrypted; give its key file with --key-file FILE, or to "
                         "a mount with -o key_file=FILE");
    if (!encrypted && key_file)
        return error_set(err, -EKEYREJECTED,
                         "key file %s was given, but the volume is not encrypted; leave it out, "
                         "or check that these are the right nodes",
                         key_file);
    keys = keyring_new(os, volume, encrypted);
    return return_or_free(keys, encrypted ? unwrap(keys, key_file, wrapped, err) : 0, out);
}

void keyring_free(struct keyring *keys)
{
    if (keys)
        OPENSSL_cleanse(keys, sizeof(*keys));
    free(keys);
}

void keyring_random(const struct keyring *keys, void *out, size_t bytes)
{
    os_random(keys->os, out, bytes);
}

const struct id *keyring_volume(const struct keyring *keys)
{
    return &keys->volume;
}

bool keyring_is_encrypted(const struct keyring *keys)
{
    return keys->encrypted;
}

/* The volume key is uniformly random already, so HKDF's extraction step is left out. */
struct cipher *keyring_cipher(const struct keyring *keys, const void *context, size_t bytes)
{
    int mode = EVP_KDF_HKDF_MODE_EXPAND_ONLY;
    const OSSL_PARAM parameters[] = {
        OSSL_PARAM_construct_int(OSSL_KDF_PARAM_MODE, &mode),
        OSSL_PARAM_construct_utf8_string(OSSL_KDF_PARAM_DIGEST, (char *)"SHA256", 0),
        OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_KEY, (void *)keys->key, sizeof(keys->key)),
        OSSL_PARAM_construct_octet_string(OSSL_KDF_PARAM_INFO, (void *)context, bytes),
        OSSL_PARAM_construct_end(),
    };
    EVP_KDF *hkdf = EVP_KDF_fetch(NULL, OSSL_KDF_NAME_HKDF, NULL);
    EVP_KDF_CTX *derivation = EVP_KDF_CTX_new(hkdf);
    uint8_t key[CIPHER_KEY_BYTES];

    assert(keys->encrypted);
    cipher_require(derivation && EVP_KDF_derive(derivation, key, sizeof(key), parameters) > 0);
    EVP_KDF_CTX_free(derivation);
    EVP_KDF_free(hkdf);
    return cipher_new(key);
}

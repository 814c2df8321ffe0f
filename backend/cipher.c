#include "backend/cipher.h"

#include <limits.h>
#include <openssl/err.h>
#include <openssl/evp.h>

#include "util/log.h"
#include "util/mem.h"

struct cipher {
    EVP_CIPHER_CTX *context;
};

void cipher_require(bool succeeded)
{
    if (succeeded)
        return;
    log_error("OpenSSL failed (%s); check its installation and the free memory",
              ERR_error_string(ERR_get_error(), NULL));
    abort();
}

struct cipher *cipher_new(uint8_t key[CIPHER_KEY_BYTES])
{
    struct cipher *cipher = xmalloc(sizeof(*cipher));

    cipher->context = EVP_CIPHER_CTX_new();
    cipher_require(cipher->context &&
                   EVP_EncryptInit_ex2(cipher->context, EVP_aes_256_gcm(), key, NULL, NULL));
    OPENSSL_cleanse(key, CIPHER_KEY_BYTES);
    return cipher;
}

void cipher_free(struct cipher *cipher)
{
    if (cipher)
        EVP_CIPHER_CTX_free(cipher->context);
    free(cipher);
}

static void feed(EVP_CIPHER_CTX *context, uint8_t *out, const uint8_t *in, size_t bytes)
{
    int written;

    cipher_require(bytes <= INT_MAX);
    if (bytes > 0)
        cipher_require(EVP_CipherUpdate(context, out, &written, in, (int)bytes));
}

static void transform(EVP_CIPHER_CTX *context, const struct cipher_message *message, bool encrypt)
{
    cipher_require(EVP_CipherInit_ex2(context, NULL, NULL, message->nonce, encrypt, NULL));
    feed(context, NULL, message->clear, message->clear_bytes);
    feed(context, message->out, message->in, message->bytes);
}

static bool finish(EVP_CIPHER_CTX *context)
{
    uint8_t nothing[EVP_MAX_BLOCK_LENGTH];
    int written;

    return EVP_CipherFinal_ex(context, nothing, &written) > 0;
}

void cipher_seal(struct cipher *cipher, const struct cipher_message *message,
                 uint8_t tag[CIPHER_TAG_BYTES])
{
    transform(cipher->context, message, true);
    cipher_require(finish(cipher->context));
    cipher_require(
        EVP_CIPHER_CTX_ctrl(cipher->context, EVP_CTRL_AEAD_GET_TAG, CIPHER_TAG_BYTES, tag) > 0);
}

bool cipher_open(struct cipher *cipher, const struct cipher_message *message,
                 const uint8_t tag[CIPHER_TAG_BYTES])
{
    transform(cipher->context, message, false);
    cipher_require(EVP_CIPHER_CTX_ctrl(cipher->context, EVP_CTRL_AEAD_SET_TAG, CIPHER_TAG_BYTES,
                                       (void *)tag) > 0);
    return finish(cipher->context);
}

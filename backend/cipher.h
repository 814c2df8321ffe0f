/* AES-256-GCM under one key. One thread at a time may use a cipher. */
#pragma once

#include "util/base.h"

#define CIPHER_KEY_BYTES 32
#define CIPHER_NONCE_BYTES 12
#define CIPHER_TAG_BYTES 16

struct cipher;

struct cipher_message {
    uint8_t nonce[CIPHER_NONCE_BYTES]; /* never the same for two contents under one key */
    const uint8_t *clear;              /* authenticated but not encrypted */
    size_t clear_bytes;
    const uint8_t *in;
    uint8_t *out; /* may be `in` */
    size_t bytes;
};

/* Wipes `key`. */
struct cipher *cipher_new(uint8_t key[CIPHER_KEY_BYTES]);
void cipher_free(struct cipher *cipher);

void cipher_seal(struct cipher *cipher, const struct cipher_message *message,
                 uint8_t tag[CIPHER_TAG_BYTES]);

/* After false, `out` holds rubbish. */
bool cipher_open(struct cipher *cipher, const struct cipher_message *message,
                 const uint8_t tag[CIPHER_TAG_BYTES]);

/* For OpenSSL calls that fail only without memory or in a broken installation: ends the process. */
void cipher_require(bool succeeded);

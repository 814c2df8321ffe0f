/* A volume's identity and, if it is encrypted, its keys. Immutable; any thread may use it. */
#pragma once

#include "backend/cipher.h"
#include "util/error.h"
#include "util/wire.h"

#define WRAPPED_KEY_MAX_BYTES 256

struct keyring;

/* For a new volume. With a `key_file` it draws a volume key and appends it, wrapped, to `wrapped`;
 * with NULL the volume is plain. */
int keyring_create(struct os *os, const struct id *volume, const char *key_file,
                   struct buffer *wrapped, struct keyring **out, struct error *err);

/* `wrapped` is empty for a plain volume. A wrong, missing or needless key gives -EKEYREJECTED;
 * a malformed `wrapped` gives -EBADMSG, or -EPROTONOSUPPORT if it is newer than we are. */
int keyring_open(struct os *os, const struct id *volume, const char *key_file,
                 const struct buffer *wrapped, struct keyring **out, struct error *err);

/* Wraps the same volume key with another file. */
int keyring_rewrap(const struct keyring *keys, const char *key_file, struct buffer *wrapped,
                   struct error *err);
void keyring_free(struct keyring *keys);

/* For salts. */
void keyring_random(const struct keyring *keys, void *out, size_t bytes);

const struct id *keyring_volume(const struct keyring *keys);
bool keyring_is_encrypted(const struct keyring *keys);

/* On an encrypted volume: the cipher whose key is derived from `context`, which must hold
 * something random and begin with a magic number that says what it is for. */
struct cipher *keyring_cipher(const struct keyring *keys, const void *context, size_t bytes);

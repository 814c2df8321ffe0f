/* The secret in a user's key file: random bytes, or a passphrase however an editor saved it. */
#pragma once

#include "util/error.h"

#define KEYFILE_MAX_BYTES MIB

struct secret {
    uint8_t *data;
    size_t bytes, capacity;
};

/* Fails with -EKEYREJECTED. The file may be a pipe. */
int keyfile_read(const char *path, struct secret *out, struct error *err);

/* Syncs the file, which must outlast this command, a power cut, the mount and the state directory.
 * One that would not gives -EKEYREJECTED. */
int keyfile_make_durable(const char *path, const char *state_dir, struct error *err);

/* Text becomes UTF-8 without a byte-order mark, carriage returns or final newlines. Anything else
 * is taken whole. */
struct secret keyfile_parse(const uint8_t *file, size_t bytes);

/* Wipes it first. */
void secret_free(struct secret *secret);

/* The file that tells which node of which volume a place is. */
#pragma once

#include "backend/envelope.h"
#include "backend/transport.h"

#define LABEL_NAME "label"
#define LABEL_MAX_BYTES 4096

/* The volume key, wrapped by some key file. Empty on a plain volume. */
struct wrapped_key_bytes {
    uint8_t data[WRAPPED_KEY_MAX_BYTES];
    size_t bytes;
};

void wrapped_key_set(struct wrapped_key_bytes *key, const void *data, size_t bytes);
bool wrapped_key_is(const struct wrapped_key_bytes *key, const void *data, size_t bytes);

/* `wrapped_key` is empty on a plain volume. */
void label_seal(const struct keyring *keys, const struct buffer *wrapped_key, const struct id *node,
                struct buffer *out);

/* Fails like envelope_open(). */
int label_open(const struct keyring *keys, const struct buffer *file, struct id *node,
               struct error *err);

/* A call that fetches the label. */
struct call label_call(struct endpoint *endpoint);

/* Fetches the label of each address, giving up soon on the few that hang. Free the result with
 * calls_free(). */
int labels_fetch(struct transport *transport, const struct address_list *addresses,
                 struct call **out, struct error *err);

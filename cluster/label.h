/* The file that tells which node of which volume a place is. */
#pragma once

#include "backend/envelope.h"
#include "backend/transport.h"

#define LABEL_NAME "label"
#define LABEL_MAX_BYTES 4096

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

/* The name after `name` in what a LIST call brought, or with NULL the first; then NULL. */
const char *listing_next(const struct call *listing, const char *name);

/* Frees the replies and the array. */
void calls_free(struct call *calls, size_t count);

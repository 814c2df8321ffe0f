/* The frame of every small file that goes whole to a node. It carries the format's version and the
 * volume's id, and is checksummed, or on an encrypted volume encrypted and authenticated. */
#pragma once

#include "backend/keyring.h"

/* These values are stored. */
enum envelope_kind {
    ENVELOPE_LABEL = 1,
    ENVELOPE_ROSTER = 2,
    ENVELOPE_HEAD = 3,
    ENVELOPE_CLAIM = 4,
};

/* So are these. A file has the lowest version that can hold it. */
#define ENVELOPE_VERSION 1
#define ENVELOPE_VERSION_FEATURES 2 /* of a head that names features */

/* Appends the file to `out`. It is bound to `name`, so it cannot pass for another. `preface` may
 * be NULL; it is checked with the rest but can be read without the key. */
void envelope_seal(const struct keyring *keys, enum envelope_kind kind, const char *name,
                   const struct buffer *preface, const struct buffer *body, struct buffer *out);

/* The same, but with a later version than the first, which older programs then refuse. */
void envelope_seal_version(const struct keyring *keys, enum envelope_kind kind, uint8_t version,
                           const char *name, const struct buffer *preface,
                           const struct buffer *body, struct buffer *out);

/* Appends the body to `body`. Fails with -EBADMSG if the file is damaged or forged, -EXDEV if it
 * is another volume's, and -EPROTONOSUPPORT if its format is newer than ours. */
int envelope_open(const struct keyring *keys, enum envelope_kind kind, const char *name,
                  const struct buffer *file, struct buffer *body, struct error *err);

/* What can be read without a key, and so is not yet to be trusted. `preface` points into `file`. */
int envelope_peek(enum envelope_kind kind, const struct buffer *file, struct id *volume,
                  struct cursor *preface, struct error *err);

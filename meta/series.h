/* A series is a run of notes, of which the newest few are kept. meta/meta.h has the common rules.
 */
#pragma once

#include "meta/meta.h"

struct series {
    const char *key;
    uint32_t kept; /* entries; it never changes for a key */
};

int meta_series_append(struct meta *meta, const struct series *series, const struct buffer *entry);

/* The newest `limit` entries, oldest first. */
typedef void meta_series_fn(void *context, struct cursor entry);
int meta_series_read(struct meta *meta, const struct series *series, size_t limit,
                     meta_series_fn *visit, void *context);

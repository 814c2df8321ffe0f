/* One page of an answer to ListObjectsV2, read a piece at a time. */
#pragma once

#include "backend/transport/autoindex.h"

struct s3_page;

/* Entries are named without `prefix`, which is "" or ends with a slash, and is copied. */
struct s3_page *s3_page_new(const char *prefix, listing_entry_fn *on_entry, void *context);
void s3_page_free(struct s3_page *page);

/* Returns false if the bytes are no such page. */
bool s3_page_feed(struct s3_page *page, const uint8_t *data, size_t bytes);

struct s3_page_end {
    bool has_keys;          /* also if only the directory's marker, or hidden names */
    const char *next_token; /* NULL on the last page; lives as long as the page */
};

/* Returns false unless the page was whole. */
bool s3_page_finish(struct s3_page *page, struct s3_page_end *out);

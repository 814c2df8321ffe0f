/* Listings in the form of nginx's JSON index, written and read a piece at a time:
 *
 *   [ { "name":"a", "type":"file", "mtime":"...", "size":1 }, ... ] */
#pragma once

#include <sys/stat.h>

#include "util/wire.h"

void autoindex_begin(struct buffer *out);
void autoindex_add(struct buffer *out, bool is_first, const char *name, const struct stat *status);
void autoindex_end(struct buffer *out);

typedef void listing_entry_fn(void *context, const char *name, uint64_t size, bool is_directory);

/* Set the first two fields and zero the rest. */
struct autoindex_reader {
    listing_entry_fn *on_entry;
    void *context;

    enum {
        AUTOINDEX_START,
        AUTOINDEX_OPENED,
        AUTOINDEX_ENTRY,
        AUTOINDEX_STRING,
        AUTOINDEX_ESCAPE,
        AUTOINDEX_AFTER_ENTRY,
        AUTOINDEX_AFTER_COMMA,
        AUTOINDEX_WHOLE,
        AUTOINDEX_BAD,
    } state;
    struct buffer entry;
};

/* Returns false if the bytes are no listing. It is whole once the state says so. */
bool autoindex_feed(struct autoindex_reader *reader, const uint8_t *data, size_t bytes);
void autoindex_reader_free(struct autoindex_reader *reader);

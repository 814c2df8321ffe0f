/* A node's listing, as a JSON index, a page of S3 and an answer to PROPFIND. Where it is cut must
 * make no difference to the result, and no entry may have a name that is a path. */
#include <assert.h>

#include "backend/transport/propfind.h"
#include "backend/transport/s3_page.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void count_entry(void *context, const char *name, uint64_t size, bool is_directory)
{
    assert(name[0] != '\0' && name[0] != '.' && !strchr(name, '/'));
    assert(size <= INT64_MAX && (size == 0 || !is_directory));
    ++*(long *)context;
}

/* Each returns the number of entries, or -1 unless the listing is whole. */
static long read_index(const uint8_t *data, size_t size, size_t cut)
{
    long count = 0;
    struct autoindex_reader reader = { .on_entry = count_entry, .context = &count };

    autoindex_feed(&reader, data, cut);
    autoindex_feed(&reader, data + cut, size - cut);
    autoindex_reader_free(&reader);
    return reader.state == AUTOINDEX_WHOLE ? count : -1;
}

static long read_page(const uint8_t *data, size_t size, size_t cut)
{
    long count = 0;
    struct s3_page *page = s3_page_new("p/", count_entry, &count);
    struct s3_page_end end;

    s3_page_feed(page, data, cut);
    s3_page_feed(page, data + cut, size - cut);
    if (!s3_page_finish(page, &end))
        count = -1;
    s3_page_free(page);
    return count;
}

static void count_property(void *context, const struct propfind_entry *entry)
{
    if (entry->name[0] != '.')
        count_entry(context, entry->name, entry->size, entry->is_directory);
    assert(!strchr(entry->name, '/'));
}

static long read_propfind(const uint8_t *data, size_t size, size_t cut)
{
    long count = 0;
    struct propfind *propfind = propfind_new("http://h/p/", count_property, &count);

    propfind_feed(propfind, data, cut);
    propfind_feed(propfind, data + cut, size - cut);
    if (propfind_finish(propfind) < 0)
        count = -1;
    propfind_free(propfind);
    return count;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    assert(read_propfind(data, size, size) == read_propfind(data, size, size / 2));
    assert(read_index(data, size, size) == read_index(data, size, size / 2));
    assert(read_page(data, size, size) == read_page(data, size, size / 2));
    return 0;
}

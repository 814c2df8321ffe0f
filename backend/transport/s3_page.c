#include "backend/transport/s3_page.h"

#include "backend/transport/protocol.h"
#include "backend/transport/xml.h"
#include "util/mem.h"

/* A thousand keys of the greatest length fit several times. */
#define PAGE_MAX_BYTES (8 * MIB)

#define ROOT "ListBucketResult/"

struct s3_page {
    struct xml_reader *xml;
    char *prefix;
    listing_entry_fn *on_entry;
    void *context;

    size_t fed_bytes;
    char *key, *next_token;
    uint64_t size;
    bool has_size, has_keys, said_last, said_more;
};

static void replace(char **field, const char *text)
{
    free(*field);
    *field = text ? xstrdup(text) : NULL;
}

static bool deliver(struct s3_page *page, bool is_directory)
{
    size_t skipped = strlen(page->prefix), length;
    char *name;

    if (!page->key || strncmp(page->key, page->prefix, skipped) != 0)
        return false;
    name = page->key + skipped;
    length = strcspn(name, "/");
    if (is_directory ? strcmp(name + length, "/") != 0 : name[length] || !page->has_size)
        return false;
    name[length] = '\0';
    page->has_keys = true;
    if (name[0] && name[0] != '.')
        page->on_entry(page->context, name, is_directory ? 0 : page->size, is_directory);
    replace(&page->key, NULL);
    page->has_size = false;
    return true;
}

static bool on_element(void *context, const char *path, const char *text)
{
    struct s3_page *page = context;

    if (strcmp(path, ROOT "Contents") == 0)
        return deliver(page, false);
    if (strcmp(path, ROOT "CommonPrefixes") == 0)
        return deliver(page, true);
    if (strcmp(path, ROOT "Contents/Key") == 0 || strcmp(path, ROOT "CommonPrefixes/Prefix") == 0) {
        replace(&page->key, text);
    } else if (strcmp(path, ROOT "Contents/Size") == 0) {
        page->has_size = protocol_number(&text, &page->size) && *text == '\0';
    } else if (strcmp(path, ROOT "IsTruncated") == 0) {
        page->said_last = strcmp(text, "false") == 0;
        page->said_more = strcmp(text, "true") == 0;
    } else if (strcmp(path, ROOT "NextContinuationToken") == 0) {
        replace(&page->next_token, text[0] ? text : NULL);
    }
    return true;
}

struct s3_page *s3_page_new(const char *prefix, listing_entry_fn *on_entry, void *context)
{
    struct s3_page *page = xcalloc(1, sizeof(*page));

    page->prefix = xstrdup(prefix);
    page->on_entry = on_entry;
    page->context = context;
    page->xml = xml_reader_new(NULL, on_element, page);
    return page;
}

void s3_page_free(struct s3_page *page)
{
    if (!page)
        return;
    xml_reader_free(page->xml);
    free(page->prefix);
    free(page->key);
    free(page->next_token);
    free(page);
}

bool s3_page_feed(struct s3_page *page, const uint8_t *data, size_t bytes)
{
    page->fed_bytes += bytes;
    return page->fed_bytes <= PAGE_MAX_BYTES && xml_feed(page->xml, data, bytes);
}

bool s3_page_finish(struct s3_page *page, struct s3_page_end *out)
{
    if (page->fed_bytes > PAGE_MAX_BYTES || !xml_finish(page->xml))
        return false;
    out->has_keys = page->has_keys;
    out->next_token = page->said_more ? page->next_token : NULL;
    return page->said_last || out->next_token;
}

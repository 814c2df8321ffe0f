#include "backend/transport/s3_page.h"

#include <expat.h>

#include "backend/transport/protocol.h"
#include "util/mem.h"

/* A thousand keys of the greatest length fit several times. It bounds what expat may keep. */
#define PAGE_MAX_BYTES (8 * MIB)
#define TEXT_MAX_BYTES (8 * KIB)
#define DEPTH_MAX 16

struct s3_page {
    XML_Parser parser;
    char *prefix;
    listing_entry_fn *on_entry;
    void *context;

    size_t fed_bytes, depth;
    struct buffer text; /* of the innermost element */
    char *key, *next_token;
    uint64_t size;
    bool has_size, has_keys, said_last, said_more, bad;
};

static void refuse(struct s3_page *page)
{
    page->bad = true;
    XML_StopParser(page->parser, XML_FALSE);
}

static void on_start(void *context, const char *name, const char **attributes)
{
    struct s3_page *page = context;

    (void)attributes;
    page->text.size = 0;
    if (++page->depth > DEPTH_MAX || (page->depth == 1 && strcmp(name, "ListBucketResult") != 0))
        refuse(page);
}

static void on_text(void *context, const char *text, int length)
{
    struct s3_page *page = context;

    if (page->text.size + (size_t)length > TEXT_MAX_BYTES)
        refuse(page);
    else
        buffer_put(&page->text, text, (size_t)length);
}

static void on_doctype(void *context, const char *name, const char *system_id,
                       const char *public_id, int has_subset)
{
    (void)name;
    (void)system_id;
    (void)public_id;
    (void)has_subset;
    refuse(context);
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
    return true;
}

static void replace(char **field, const char *text)
{
    free(*field);
    *field = text ? xstrdup(text) : NULL;
}

static void end_child_of_root(struct s3_page *page, const char *name, const char *text)
{
    bool is_directory = strcmp(name, "CommonPrefixes") == 0;

    if (strcmp(name, "IsTruncated") == 0) {
        page->said_last = strcmp(text, "false") == 0;
        page->said_more = strcmp(text, "true") == 0;
    } else if (strcmp(name, "NextContinuationToken") == 0) {
        replace(&page->next_token, text[0] ? text : NULL);
    } else if ((is_directory || strcmp(name, "Contents") == 0) && !deliver(page, is_directory)) {
        refuse(page);
    }
    replace(&page->key, NULL);
    page->has_size = false;
}

static void on_end(void *context, const char *name)
{
    struct s3_page *page = context;
    const char *text;

    buffer_put_u8(&page->text, 0);
    text = (const char *)page->text.data;
    if (page->bad)
        return;
    if (page->depth == 2)
        end_child_of_root(page, name, text);
    else if (page->depth == 3 && (strcmp(name, "Key") == 0 || strcmp(name, "Prefix") == 0))
        replace(&page->key, text);
    else if (page->depth == 3 && strcmp(name, "Size") == 0)
        page->has_size = protocol_number(&text, &page->size) && *text == '\0';
    page->text.size = 0;
    page->depth--;
}

struct s3_page *s3_page_new(const char *prefix, listing_entry_fn *on_entry, void *context)
{
    struct s3_page *page = xcalloc(1, sizeof(*page));

    page->prefix = xstrdup(prefix);
    page->on_entry = on_entry;
    page->context = context;
    page->parser = XML_ParserCreate(NULL);
    if (!page->parser)
        abort();
    XML_SetUserData(page->parser, page);
    XML_SetElementHandler(page->parser, on_start, on_end);
    XML_SetCharacterDataHandler(page->parser, on_text);
    XML_SetStartDoctypeDeclHandler(page->parser, on_doctype);
    return page;
}

void s3_page_free(struct s3_page *page)
{
    if (!page)
        return;
    XML_ParserFree(page->parser);
    buffer_free(&page->text);
    free(page->prefix);
    free(page->key);
    free(page->next_token);
    free(page);
}

bool s3_page_feed(struct s3_page *page, const uint8_t *data, size_t bytes)
{
    page->fed_bytes += bytes;
    if (page->bad || page->fed_bytes > PAGE_MAX_BYTES ||
        XML_Parse(page->parser, (const char *)data, (int)bytes, XML_FALSE) != XML_STATUS_OK)
        page->bad = true;
    return !page->bad;
}

bool s3_page_finish(struct s3_page *page, struct s3_page_end *out)
{
    if (page->bad || XML_Parse(page->parser, NULL, 0, XML_TRUE) != XML_STATUS_OK)
        return false;
    out->has_keys = page->has_keys;
    out->next_token = page->said_more ? page->next_token : NULL;
    return page->said_last || out->next_token;
}

#include "backend/transport/xml.h"

#include <expat.h>
#include <malloc.h>

#include "util/mem.h"
#include "util/wire.h"

#define PARSER_MAX_BYTES (2 * MIB)
#define PIECE_MAX_BYTES (64 * KIB)
#define TEXT_MAX_BYTES (16 * KIB)
#define PATH_MAX_BYTES KIB
#define SPACE_END '\n'

struct xml_reader {
    XML_Parser parser;
    size_t parser_bytes;
    const char *space;
    xml_element_fn *on_element;
    void *context;
    struct buffer path, text;
    bool refused;
};

/* expat keeps every name that it has met, so its memory is counted. Its allocator has no argument
 * for whose it is. */
static _Thread_local struct xml_reader *current;

static void *counted_realloc(void *old, size_t bytes)
{
    size_t others = current->parser_bytes - malloc_usable_size(old);
    void *block = others + bytes > PARSER_MAX_BYTES ? NULL : realloc(old, MAX(bytes, 1));

    if (block)
        current->parser_bytes = others + malloc_usable_size(block);
    return block;
}

static void *counted_malloc(size_t bytes)
{
    return counted_realloc(NULL, bytes);
}

static void counted_free(void *block)
{
    current->parser_bytes -= malloc_usable_size(block);
    free(block);
}

static void refuse(struct xml_reader *reader)
{
    reader->refused = true;
    XML_StopParser(reader->parser, XML_FALSE);
}

static const char *local_name(const struct xml_reader *reader, const char *name)
{
    size_t length;

    if (!reader->space)
        return name;
    length = strlen(reader->space);
    if (strncmp(name, reader->space, length) != 0 || name[length] != SPACE_END)
        return "*";
    return strrchr(name, SPACE_END) + 1;
}

static void on_start(void *context, const char *name, const char **attributes)
{
    struct xml_reader *reader = context;

    (void)attributes;
    reader->text.size = 0;
    buffer_printf(&reader->path, "/%s", local_name(reader, name));
    if (reader->path.size > PATH_MAX_BYTES)
        refuse(reader);
}

static void on_text(void *context, const char *text, int length)
{
    struct xml_reader *reader = context;

    if (reader->text.size + (size_t)length > TEXT_MAX_BYTES)
        refuse(reader);
    else
        buffer_put(&reader->text, text, (size_t)length);
}

static void on_end(void *context, const char *name)
{
    struct xml_reader *reader = context;
    char *path = (char *)reader->path.data;

    (void)name;
    buffer_put_u8(&reader->text, 0);
    if (!reader->refused &&
        !reader->on_element(reader->context, path + 1, (char *)reader->text.data))
        refuse(reader);
    reader->text.size = 0;
    reader->path.size = (size_t)(strrchr(path, '/') - path);
    path[reader->path.size] = '\0';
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

struct xml_reader *xml_reader_new(const char *space, xml_element_fn *on_element, void *context)
{
    static const XML_Memory_Handling_Suite counted = { counted_malloc, counted_realloc,
                                                       counted_free };
    struct xml_reader *reader = current = xcalloc(1, sizeof(*reader));

    reader->space = space;
    reader->on_element = on_element;
    reader->context = context;
    reader->parser = XML_ParserCreate_MM(NULL, &counted, space ? (char[]){ SPACE_END, 0 } : NULL);
    if (!reader->parser)
        abort();
    XML_SetUserData(reader->parser, reader);
    XML_SetElementHandler(reader->parser, on_start, on_end);
    XML_SetCharacterDataHandler(reader->parser, on_text);
    XML_SetStartDoctypeDeclHandler(reader->parser, on_doctype);
    return reader;
}

void xml_reader_free(struct xml_reader *reader)
{
    current = reader;
    XML_ParserFree(reader->parser);
    buffer_free(&reader->path);
    buffer_free(&reader->text);
    free(reader);
}

static bool parse(struct xml_reader *reader, const uint8_t *data, size_t bytes, bool last)
{
    current = reader;
    if (!reader->refused &&
        XML_Parse(reader->parser, (const char *)data, (int)bytes, last) != XML_STATUS_OK)
        reader->refused = true;
    return !reader->refused;
}

bool xml_feed(struct xml_reader *reader, const uint8_t *data, size_t bytes)
{
    for (size_t at = 0; at < bytes; at += PIECE_MAX_BYTES)
        parse(reader, data + at, MIN(bytes - at, PIECE_MAX_BYTES), false);
    return !reader->refused;
}

bool xml_finish(struct xml_reader *reader)
{
    return parse(reader, NULL, 0, true);
}

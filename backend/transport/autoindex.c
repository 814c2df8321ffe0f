#include "backend/transport/autoindex.h"

#include <inttypes.h>
#include <jansson.h>
#include <time.h>

/* Room for the longest name with every byte escaped. */
#define ENTRY_MAX_BYTES (2 * KIB)

void autoindex_begin(struct buffer *out)
{
    buffer_printf(out, "[");
}

/* Not by jansson, which refuses names that are not UTF-8; nginx passes their bytes on. */
static void put_name(struct buffer *out, const char *name)
{
    for (const uint8_t *at = (const uint8_t *)name; *at; at++) {
        if (*at < ' ' || *at == '"' || *at == '\\')
            buffer_printf(out, "\\u%04x", *at);
        else
            buffer_put_u8(out, *at);
    }
}

void autoindex_add(struct buffer *out, bool is_first, const char *name, const struct stat *status)
{
    bool is_directory = S_ISDIR(status->st_mode);
    char date[64] = "";
    struct tm time;

    if (gmtime_r(&status->st_mtime, &time))
        strftime(date, sizeof(date), "%a, %d %b %Y %H:%M:%S GMT", &time);
    buffer_printf(out, "%s\r\n{ \"name\":\"", is_first ? "" : ",");
    put_name(out, name);
    buffer_printf(out, "\", \"type\":\"%s\", \"mtime\":\"%s\"", is_directory ? "directory" : "file",
                  date);
    if (!is_directory)
        buffer_printf(out, ", \"size\":%" PRId64, (int64_t)status->st_size);
    buffer_printf(out, " }");
}

void autoindex_end(struct buffer *out)
{
    buffer_printf(out, "\r\n]");
}

/* A stranger's file whose name is not UTF-8 must not spoil the whole listing. */
static json_t *load_entry(struct buffer *text)
{
    json_error_t error;
    json_t *entry = json_loadb((const char *)text->data, text->size, 0, &error);

    if (entry || json_error_code(&error) != json_error_invalid_utf8)
        return entry;
    for (size_t i = 0; i < text->size; i++)
        text->data[i] = text->data[i] < 0x80 ? text->data[i] : '?';
    return json_loadb((const char *)text->data, text->size, 0, NULL);
}

static bool deliver(struct autoindex_reader *reader)
{
    json_t *entry = load_entry(&reader->entry);
    const char *name = json_string_value(json_object_get(entry, "name"));
    const char *type = json_string_value(json_object_get(entry, "type"));
    const json_t *size = json_object_get(entry, "size");
    bool valid = name && type && name[0] && !strchr(name, '/');

    if (valid && strcmp(type, "file") == 0) {
        valid = json_is_integer(size) && json_integer_value(size) >= 0;
        if (valid && name[0] != '.')
            reader->on_entry(reader->context, name, (uint64_t)json_integer_value(size), false);
    } else if (valid && strcmp(type, "directory") == 0 && name[0] != '.') {
        reader->on_entry(reader->context, name, 0, true);
    }
    json_decref(entry);
    reader->entry.size = 0;
    return valid;
}

/* Only finds where an entry ends; jansson judges what is in it. */
static void step_within_entry(struct autoindex_reader *reader, uint8_t byte)
{
    buffer_put_u8(&reader->entry, byte);
    if (reader->entry.size > ENTRY_MAX_BYTES)
        reader->state = AUTOINDEX_BAD;
    else if (reader->state == AUTOINDEX_ESCAPE)
        reader->state = AUTOINDEX_STRING;
    else if (byte == '"')
        reader->state = reader->state == AUTOINDEX_STRING ? AUTOINDEX_ENTRY : AUTOINDEX_STRING;
    else if (byte == '\\' && reader->state == AUTOINDEX_STRING)
        reader->state = AUTOINDEX_ESCAPE;
    else if (byte == '}' && reader->state == AUTOINDEX_ENTRY)
        reader->state = deliver(reader) ? AUTOINDEX_AFTER_ENTRY : AUTOINDEX_BAD;
}

static void step_between_entries(struct autoindex_reader *reader, uint8_t byte)
{
    bool opened = reader->state == AUTOINDEX_OPENED;

    if (byte == '[' && reader->state == AUTOINDEX_START) {
        reader->state = AUTOINDEX_OPENED;
    } else if (byte == '{' && (opened || reader->state == AUTOINDEX_AFTER_COMMA)) {
        reader->state = AUTOINDEX_ENTRY;
        buffer_put_u8(&reader->entry, byte);
    } else if (byte == ',' && reader->state == AUTOINDEX_AFTER_ENTRY) {
        reader->state = AUTOINDEX_AFTER_COMMA;
    } else if (byte == ']' && (opened || reader->state == AUTOINDEX_AFTER_ENTRY)) {
        reader->state = AUTOINDEX_WHOLE;
    } else if (byte != ' ' && byte != '\t' && byte != '\r' && byte != '\n') {
        reader->state = AUTOINDEX_BAD;
    }
}

bool autoindex_feed(struct autoindex_reader *reader, const uint8_t *data, size_t bytes)
{
    for (size_t i = 0; i < bytes && reader->state != AUTOINDEX_BAD; i++) {
        if (reader->entry.size > 0)
            step_within_entry(reader, data[i]);
        else
            step_between_entries(reader, data[i]);
    }
    return reader->state != AUTOINDEX_BAD;
}

void autoindex_reader_free(struct autoindex_reader *reader)
{
    buffer_free(&reader->entry);
}

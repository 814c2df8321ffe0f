#include "util/json.h"

#include <math.h>
#include <string.h>

#include "util/mem.h"
#include "util/text.h"
#include "util/wire.h"

json_t *json_text(const char *text)
{
    char *printable = text_printable(text, strlen(text));
    json_t *string = json_string(printable);

    free(printable);
    return string;
}

json_t *json_lines(const char *text)
{
    struct buffer lines = { 0 };
    json_t *string;

    do {
        size_t length = strcspn(text, "\n");
        char *line = text_printable(text, length);

        text += length;
        buffer_printf(&lines, "%s%s", line, *text ? "\n" : "");
        free(line);
    } while (*text++);
    string = json_string((const char *)lines.data);
    buffer_free(&lines);
    return string;
}

void json_put_text(json_t *object, const char *key, const char *text)
{
    json_object_set_new(object, key, json_text(text));
}

void json_put_count(json_t *object, const char *key, uint64_t count)
{
    json_object_set_new(object, key, json_integer((json_int_t)MIN(count, INT64_MAX)));
}

void json_put_real(json_t *object, const char *key, double value)
{
    json_object_set_new(object, key, isfinite(value) ? json_real(value) : json_null());
}

json_t *json_put_object(json_t *object, const char *key)
{
    json_object_set_new(object, key, json_object());
    return json_object_get(object, key);
}

json_t *json_put_array(json_t *object, const char *key)
{
    json_object_set_new(object, key, json_array());
    return json_object_get(object, key);
}

json_t *json_at(const json_t *object, const char *path)
{
    for (const char *dot; (dot = strchr(path, '.')); path = dot + 1)
        object = json_object_getn(object, path, (size_t)(dot - path));
    return json_object_get(object, path);
}

const char *json_text_at(const json_t *object, const char *path)
{
    const char *text = json_string_value(json_at(object, path));

    return text ? text : "";
}

uint64_t json_count_at(const json_t *object, const char *path)
{
    json_int_t value = json_integer_value(json_at(object, path));

    return (uint64_t)MAX(value, 0);
}

double json_real_at(const json_t *object, const char *path)
{
    return json_number_value(json_at(object, path));
}

bool json_flag_at(const json_t *object, const char *path)
{
    const json_t *value = json_at(object, path);

    return json_is_true(value);
}

void json_print(const json_t *value)
{
    json_dumpf(value, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(6));
    putchar('\n');
}

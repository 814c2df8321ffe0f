/* Lists of nodes: files as people save them, command lines, and ranges. */
#include <iconv.h>
#include <inttypes.h>
#include <string.h>

#include "backend/address.h"
#include "util/file.h"
#include "util/hash.h"
#include "util/mem.h"
#include "util/table.h"

#define LIST_MAX_BYTES (16 * MIB)
#define RANGES_MAX 8
#define RANGE_DIGITS_MAX 18
#define DIGITS "0123456789"

/* {FIRST..LAST}, which may count down, and is padded if either end has a leading zero; or {A,B,C}.
 */
struct address_range {
    const char *start, *end;
    uint64_t first, count;
    bool listed, descending;
    int width;
};

struct pattern {
    struct address_range ranges[RANGES_MAX];
    size_t range_count;
    uint64_t count; /* of what it expands to, but at most a little above the limit */
};

static bool parse_range(const char *brace, struct address_range *out)
{
    const char *from = brace + 1, *to;
    size_t from_digits = strspn(from, DIGITS), to_digits;
    uint64_t last;

    if (from_digits == 0 || strncmp(from + from_digits, "..", 2) != 0)
        return false;
    to = from + from_digits + 2;
    to_digits = strspn(to, DIGITS);
    if (to_digits == 0 || to[to_digits] != '}')
        return false;
    *out = (struct address_range){ .start = brace, .end = to + to_digits + 1 };
    out->first = strtoull(from, NULL, 10);
    last = strtoull(to, NULL, 10);
    out->descending = last < out->first;
    out->count = MIN(out->descending ? out->first - last : last - out->first, ADDRESSES_MAX) + 1;
    if ((from[0] == '0' && from_digits > 1) || (to[0] == '0' && to_digits > 1))
        out->width = (int)MAX(from_digits, to_digits);
    return out->count > ADDRESSES_MAX || MAX(from_digits, to_digits) <= RANGE_DIGITS_MAX;
}

/* An item may be empty, as in a shell. Lists do not nest. */
static bool parse_list(const char *brace, struct address_range *out)
{
    const char *close = brace + 1 + strcspn(brace + 1, "{}");

    *out = (struct address_range){ .start = brace, .end = close + 1, .count = 1, .listed = true };
    for (const char *at = brace; at < close; at++)
        out->count += *at == ',';
    return *close == '}' && out->count > 1;
}

static void put_item(const struct address_range *range, uint64_t step, struct buffer *text)
{
    const char *item = range->start + 1;

    if (!range->listed) {
        buffer_printf(text, "%0*" PRIu64, range->width,
                      range->descending ? range->first - step : range->first + step);
        return;
    }
    while (step-- > 0)
        item += strcspn(item, ",") + 1;
    buffer_printf(text, "%.*s", (int)strcspn(item, ",}"), item);
}

static int parse_pattern(const char *word, struct pattern *out, struct error *err)
{
    *out = (struct pattern){ .count = 1 };
    for (const char *brace; (brace = strpbrk(word, "{}"));) {
        struct address_range *range = &out->ranges[out->range_count];

        if (out->range_count == RANGES_MAX)
            return error_set(err, -EINVAL, "a node can have at most %d ranges", RANGES_MAX);
        if (*brace != '{' || !(parse_range(brace, range) || parse_list(brace, range)))
            return error_set(err, -EINVAL,
                             "braces must hold a range like {0..401} or {01..12}, or a list like "
                             "{a,b,c}, and cannot nest");
        out->range_count++;
        out->count = MIN(out->count * range->count, ADDRESSES_MAX + 1);
        word = range->end;
    }
    return 0;
}

/* The last range runs fastest, as in a shell. */
static char *expand(const char *word, const struct pattern *pattern, uint64_t index)
{
    struct buffer text = { 0 };
    uint64_t period = pattern->count;

    for (size_t i = 0; i < pattern->range_count; i++) {
        const struct address_range *range = &pattern->ranges[i];

        period /= range->count;
        buffer_printf(&text, "%.*s", (int)(range->start - word), word);
        put_item(range, index / period % range->count, &text);
        word = range->end;
    }
    buffer_printf(&text, "%s", word);
    return (char *)text.data;
}

static int add_nodes(struct address_list *list, const char *word, bool bare_names,
                     struct error *err)
{
    struct pattern pattern;
    int rc = parse_pattern(word, &pattern, err);

    if (rc == 0 && list->count + pattern.count > ADDRESSES_MAX)
        return error_set(err, -E2BIG, "too many nodes; the limit is %d", ADDRESSES_MAX);
    for (uint64_t i = 0; rc == 0 && i < pattern.count; i++) {
        char *location = expand(word, &pattern, i);
        struct address address = { 0 };

        rc = location_parse(location, bare_names, &address.kind, &address.location, err);
        free(location);
        if (rc == 0) {
            list->items = xgrow(list->items, &list->capacity, list->count + 1, sizeof(address));
            list->items[list->count++] = address;
        }
    }
    return rc;
}

static int tag_nodes(struct address_list *list, size_t first, const char *word, struct error *err)
{
    int rc = 0;

    if (first == list->count)
        return error_set(err, -EINVAL, "a tag must follow the nodes that it is for");
    for (size_t i = first; rc == 0 && i < list->count; i++)
        rc = address_tag(&list->items[i], word, err);
    return rc;
}

static int add_line(struct address_list *list, const char *line, size_t length, bool bare_names,
                    struct error *err)
{
    size_t first = list->count;
    struct address_words words;
    int rc = address_split(line, length, &words, err);

    for (size_t i = 0; rc == 0 && i < words.count; i++) {
        if (i == 0 && !address_is_tag(words.items[i]))
            rc = add_nodes(list, words.items[i], bare_names, err);
        else
            rc = tag_nodes(list, first, words.items[i], err);
    }
    return rc;
}

/* The nodes that have been checked for repeats. */
struct seen {
    struct table by_hash;
    size_t count;
};

static int refuse_repeats(const struct address_list *list, struct seen *seen, struct error *err)
{
    for (; seen->count < list->count; seen->count++) {
        const struct address *address = &list->items[seen->count];
        uint64_t key = hash64(address->location, strlen(address->location), 0);
        const char *other;

        if (address->endpoint)
            key = hash64(address->endpoint, strlen(address->endpoint), key);
        /* The items may move, so the table only tells when a search is worth it. */
        other = table_get(&seen->by_hash, key);
        for (size_t i = 0; other && i < seen->count; i++)
            if (address_same_place(address, &list->items[i]))
                return error_set(err, -EINVAL, "%s is listed twice; name each node once",
                                 address->location);
        table_put(&seen->by_hash, key, address->location);
    }
    return 0;
}

static bool convert(const char *encoding, const uint8_t *data, size_t bytes, struct buffer *out)
{
    iconv_t converter = iconv_open("UTF-8", encoding);
    size_t room = 3 * bytes + 1;
    char *from = (char *)data, *to;
    bool converted;

    if ((intptr_t)converter == -1)
        return false;
    out->size = 0;
    to = (char *)buffer_extend(out, room);
    converted = iconv(converter, &from, &bytes, &to, &room) != (size_t)-1;
    out->size -= room;
    iconv_close(converter);
    return converted;
}

/* A byte-order mark is converted too, and is then a blank. Without one, the first character of a
 * list is ASCII, so its zero bytes tell the encoding. */
static bool decode(const uint8_t *data, size_t bytes, struct buffer *out)
{
    if (bytes >= 4 && data[2] == 0 && data[3] == 0)
        return convert("UTF-32LE", data, bytes, out);
    if (bytes >= 4 && data[0] == 0 && data[1] == 0)
        return convert("UTF-32BE", data, bytes, out);
    if (bytes >= 2 && (data[1] == 0 || (data[0] == 0xff && data[1] == 0xfe)))
        return convert("UTF-16LE", data, bytes, out);
    if (bytes >= 2 && (data[0] == 0 || (data[0] == 0xfe && data[1] == 0xff)))
        return convert("UTF-16BE", data, bytes, out);
    return convert("UTF-8", data, bytes, out) || convert("CP1252", data, bytes, out) ||
           convert("ISO-8859-1", data, bytes, out);
}

int address_list_parse(struct address_list *list, const void *data, size_t bytes, struct error *err)
{
    struct buffer text = { 0 };
    struct seen seen = { 0 };
    int rc = 0;

    if (bytes > 0 && !decode(data, bytes, &text))
        rc = error_set(err, -EINVAL, "this is not text; save the list as UTF-8");
    for (size_t at = 0, number = 1; rc == 0 && at < text.size; number++) {
        const char *line = (const char *)text.data + at;
        size_t length = 0;

        while (at + length < text.size && line[length] != '\n' && line[length] != '\r')
            length++;
        rc = add_line(list, line, length, false, err);
        if (rc == 0)
            rc = refuse_repeats(list, &seen, err);
        if (rc < 0 && err)
            error_format_prefix(err, "line %zu", number);
        at += length + 1;
        if (at < text.size && line[length] == '\r' && line[length + 1] == '\n')
            at++;
    }
    table_free(&seen.by_hash);
    buffer_free(&text);
    return rc;
}

static int add_file(struct address_list *list, const char *file, struct error *err)
{
    struct buffer content = { 0 };
    size_t before = list->count;
    int rc = file_read(file, LIST_MAX_BYTES, &content, err);

    if (rc == 0 && (rc = address_list_parse(list, content.data, content.size, err)) < 0 && err)
        error_format_prefix(err, "%s", file);
    if (rc == 0 && list->count == before)
        rc = error_set(err, -EINVAL, "%s names no nodes; is it the right file?", file);
    buffer_free(&content);
    return rc;
}

/* An argument is one word, blanks and all, unless it is plainly a whole line. */
static bool is_line(const char *argument)
{
    const char *blank = strrchr(argument, ' ');

    return blank && (strstr(argument, "://") || address_is_tag(blank + 1));
}

static int add_arguments(struct address_list *list, const char *const *words, size_t count,
                         struct error *err)
{
    size_t first = list->count; /* of the nodes that the next tag is for */
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < count; i++) {
        if (address_is_tag(words[i])) {
            rc = tag_nodes(list, first, words[i], err);
            continue;
        }
        if (i > 0 && address_is_tag(words[i - 1]))
            first = list->count;
        if (is_line(words[i]))
            rc = add_line(list, words[i], strlen(words[i]), true, err);
        else
            rc = add_nodes(list, words[i], true, err);
    }
    return rc;
}

int address_list_load(struct address_list *list, const char *file, const char *const *words,
                      size_t word_count, struct error *err)
{
    size_t before = list->count;
    struct seen seen = { 0 };
    int rc = file ? add_file(list, file, err) : 0;

    if (rc == 0)
        rc = add_arguments(list, words, word_count, err);
    if (rc == 0)
        rc = refuse_repeats(list, &seen, err);
    table_free(&seen.by_hash);
    while (rc < 0 && list->count > before)
        address_free(&list->items[--list->count]);
    if (list->count == 0)
        address_list_free(list);
    return rc;
}

void address_list_free(struct address_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        address_free(&list->items[i]);
    free(list->items);
    *list = (struct address_list){ 0 };
}

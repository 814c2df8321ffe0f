#include "util/text.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>

#include "util/mem.h"
#include "util/wire.h"

#define WORD_MAX 64

static bool is_control(uint32_t point)
{
    bool reorders = (point >= 0x202a && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);

    return point < 0x20 || (point >= 0x7f && point < 0xa0) || reorders;
}

/* The length of the well-formed, printable character at `text`, or 0. */
static size_t printable_length(const uint8_t *text, size_t available)
{
    static const uint32_t smallest[] = { 0, 0, 0x80, 0x800, 0x10000 };
    size_t length = text[0] < 0x80 ? 1 : text[0] < 0xe0 ? 2 : text[0] < 0xf0 ? 3 : 4;
    uint32_t point = length == 1 ? text[0] : text[0] & (0x7fU >> length);

    if ((text[0] & 0xc0) == 0x80 || text[0] > 0xf4 || length > available)
        return 0;
    for (size_t i = 1; i < length; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        point = point << 6 | (text[i] & 0x3f);
    }
    if (point < smallest[length] || point > 0x10ffff || (point >= 0xd800 && point <= 0xdfff))
        return 0;
    return is_control(point) ? 0 : length;
}

static char *escape(const uint8_t *text, size_t length, bool double_backslash)
{
    char *result = xmalloc(4 * length + 1), *out = result;

    for (size_t at = 0; at < length;) {
        size_t run = printable_length(text + at, length - at);

        if (double_backslash && text[at] == '\\')
            *out++ = '\\';
        if (run == 0)
            out += sprintf(out, "\\x%02x", text[at++]);
        for (; run > 0; run--)
            *out++ = (char)text[at++];
    }
    *out = '\0';
    return result;
}

char *text_printable(const char *text, size_t length)
{
    return escape((const uint8_t *)text, length, false);
}

char *text_escape(const char *name, size_t length)
{
    return escape((const uint8_t *)name, length, true);
}

/* Edits that turn one word into the other, ignoring case; swapping neighbours is one edit. */
static size_t edit_distance(const char *a, const char *b)
{
    size_t a_length = strlen(a), b_length = strlen(b), cost[WORD_MAX + 1][WORD_MAX + 1];

    if (a_length > WORD_MAX || b_length > WORD_MAX)
        return SIZE_MAX;
    for (size_t i = 0; i <= a_length; i++) {
        for (size_t j = 0; j <= b_length; j++) {
            size_t best = i + j;

            if (i > 0 && j > 0) {
                bool differ = tolower((uint8_t)a[i - 1]) != tolower((uint8_t)b[j - 1]);

                best = MIN(cost[i - 1][j], cost[i][j - 1]) + 1;
                best = MIN(best, cost[i - 1][j - 1] + differ);
            }
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                best = MIN(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = best;
        }
    }
    return cost[a_length][b_length];
}

const char *text_closest(const char *word, const char *const *choices, size_t count)
{
    size_t best_distance = MAX(strlen(word) / 3, 1) + 1;
    const char *best = NULL;

    for (size_t i = 0; i < count; i++) {
        size_t distance = edit_distance(word, choices[i]);

        if (distance < best_distance) {
            best_distance = distance;
            best = choices[i];
        }
    }
    return best;
}

void text_vformat(char *out, size_t capacity, const char *format, va_list args)
{
    static const char ellipsis[] = " ...";
    int length = vsnprintf(out, capacity, format, args);
    char *end, *space;

    if (length < 0 || (size_t)length < capacity || capacity < sizeof(ellipsis))
        return;
    end = out + capacity - sizeof(ellipsis);
    space = memrchr(out, ' ', (size_t)(end - out) + 1);
    memcpy(space ? space : end, ellipsis, sizeof(ellipsis));
}

void text_format(char *out, size_t capacity, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    text_vformat(out, capacity, format, args);
    va_end(args);
}

static size_t sentence_length(const char *text)
{
    bool is_quoted = false;
    size_t length = 0;

    /* A quoted command may have a name with anything in it. */
    for (; text[length]; length++) {
        if (text[length] == '\'')
            is_quoted = !is_quoted && (length == 0 || text[length - 1] == ' ');
        else if (text[length] == ' ' && !is_quoted && strchr(".?", text[length - 1]))
            break;
    }
    return length;
}

void text_add_sentences(struct buffer *text, const char *sentences)
{
    while (*(sentences += strspn(sentences, " "))) {
        size_t length = sentence_length(sentences);
        bool needs_space = text->size > 0 && text->data[text->size - 1] != ' ';

        if (text->size == 0 || !memmem(text->data, text->size, sentences, length))
            buffer_printf(text, "%s%.*s", needs_space ? " " : "", (int)length, sentences);
        sentences += length;
    }
}

char *shell_quote(const char *word)
{
    const char *quote = !word[0] || word[strspn(word, SHELL_PLAIN)] ? "\"" : "";
    struct buffer text = { 0 };

    buffer_printf(&text, "%s", quote);
    for (; *word; word++)
        buffer_printf(&text, "%s%c", strchr("\"$`\\", *word) ? "\\" : "", *word);
    buffer_printf(&text, "%s", quote);
    return (char *)text.data;
}

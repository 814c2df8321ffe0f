#include "admin/page/html.h"

#include <assert.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>

#include "util/os.h"
#include "util/text.h"
#include "util/units.h"

static void put_escaped(struct buffer *out, const char *text, size_t length)
{
    char *printable = text_printable(text, length);

    for (const char *at = printable; *at;) {
        size_t plain = strcspn(at, "&<>\"'");

        buffer_put(out, at, plain);
        at += plain;
        if (*at)
            buffer_printf(out, "&#%d;", *at++);
    }
    free(printable);
}

static bool take(const char **format, const char *conversion)
{
    bool matches = strncmp(*format, conversion, strlen(conversion)) == 0;

    *format += matches ? strlen(conversion) : 0;
    return matches;
}

/* Returns what follows the conversion. */
static const char *convert(struct buffer *out, const char *at, va_list *args)
{
    if (take(&at, "%s")) {
        const char *text = va_arg(*args, const char *);

        put_escaped(out, text, strlen(text));
    } else if (take(&at, "%d")) {
        buffer_printf(out, "%d", va_arg(*args, int));
    } else if (take(&at, "%u")) {
        buffer_printf(out, "%u", va_arg(*args, unsigned));
    } else if (take(&at, "%zu")) {
        buffer_printf(out, "%zu", va_arg(*args, size_t));
    } else if (take(&at, "%" PRIu64)) {
        buffer_printf(out, "%" PRIu64, va_arg(*args, uint64_t));
    } else if (take(&at, "%%")) {
        buffer_put_u8(out, '%');
    } else {
        assert(at[1] == '.' && at[3] == 'f');
        buffer_printf(out, "%.*f", at[2] - '0', va_arg(*args, double));
        at += strlen("%.0f");
    }
    return at;
}

void html_printf(struct buffer *out, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    for (const char *percent; (percent = strchr(format, '%'));) {
        buffer_put(out, format, (size_t)(percent - format));
        format = convert(out, percent, &args);
    }
    va_end(args);
    buffer_printf(out, "%s", format);
}

/* The quote that ends a command, whose own words may have apostrophes within double quotes. */
static const char *command_end(const char *command)
{
    bool quoted = false;

    for (const char *at = command; *at; at++) {
        if (*at == '\'' && !quoted)
            return at;
        if (*at == '\\' && at[1])
            at++;
        else if (*at == '"')
            quoted = !quoted;
    }
    return NULL;
}

void html_advice(struct buffer *out, const char *text)
{
    const char *rest = text, *end;

    for (const char *at = text; *at; at++) {
        if (*at != '\'' || (at > text && at[-1] != ' ') || !(end = command_end(at + 1)))
            continue;
        put_escaped(out, rest, (size_t)(at - rest));
        html_printf(out, "<code>");
        put_escaped(out, at + 1, (size_t)(end - at - 1));
        html_printf(out, "</code>");
        at = end;
        rest = end + 1;
    }
    html_printf(out, "%s", rest);
}

const char *html_level(enum alert_level level)
{
    return level == ALERT_NONE ? "ok" : alert_level_names[level];
}

void html_icon(struct buffer *out, enum alert_level level)
{
    html_printf(out, "<svg class='icon' role='img' aria-label='%s'><use href='#%s'/></svg>",
                html_level(level), html_level(level));
}

unsigned html_percent(double share)
{
    return (unsigned)(100 * fmin(fmax(share, 0), 1));
}

void html_bar(struct buffer *out, double share)
{
    html_printf(out, "<span class='bar' style='--fill:%.1f%%'></span>",
                share > 0 ? fmin(fmax(100 * share, 1), 100) : 0);
}

void html_age(struct buffer *out, int64_t wall_ms, int64_t now_wall_ms)
{
    struct units_text date = units_timestamp(wall_ms);

    html_printf(out, "<time datetime='%s' title='%s'>%s ago</time>", date.text, date.text,
                units_time_in_words(now_wall_ms - wall_ms).text);
}

#include "util/error.h"

#include <stdarg.h>
#include <string.h>

#include "util/suggest.h"
#include "util/text.h"

PRINTF_LIKE(2, 0)
static void compose(struct error *err, const char *format, va_list args, const char *cause)
{
    char text[sizeof(err->message)], whole[sizeof(err->message)];

    text_vformat(text, sizeof(text), format, args);
    text_format(whole, sizeof(whole), "%s%s%s", text, cause ? ": " : "", cause ? cause : "");
    suggest_copy(err->message, sizeof(err->message), whole);
}

int error_format(struct error *err, int code, const char *format, ...)
{
    va_list args;

    if (!err)
        return code;
    va_start(args, format);
    compose(err, format, args, NULL);
    va_end(args);
    return err->code = error_code(code);
}

int error_format_errno(struct error *err, int number, const char *format, ...)
{
    char reason[128];
    va_list args;

    if (!err)
        return -number;
    va_start(args, format);
    compose(err, format, args, strerror_r(number, reason, sizeof(reason)));
    va_end(args);
    return err->code = error_code(-number);
}

int error_format_prefix(struct error *err, const char *format, ...)
{
    char cause[sizeof(err->message)];
    va_list args;

    strcpy(cause, err->message);
    va_start(args, format);
    compose(err, format, args, cause);
    va_end(args);
    return err->code;
}

int error_format_suffix(struct error *err, const char *format, ...)
{
    char cause[sizeof(err->message)], suffix[sizeof(err->message) / 2];
    va_list args;

    va_start(args, format);
    text_vformat(suffix, sizeof(suffix), format, args);
    va_end(args);
    text_format(cause, sizeof(cause) - strlen(suffix), "%s", err->message);
    text_format(err->message, sizeof(err->message), "%s%s", cause, suffix);
    return err->code;
}

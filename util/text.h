/* Other people's text, made safe to show. */
#pragma once

#include <stdarg.h>

#include "util/base.h"

/* Returns a copy, to be freed, that is valid UTF-8 and has no control characters: those, and
 * bytes that are not UTF-8, become \xNN. Safe on a terminal, in a log and as a JSON string. */
char *text_printable(const char *text, size_t length);

/* The same for a file's name. A backslash is doubled too, so no two names look alike. */
char *text_escape(const char *name, size_t length);

/* snprintf() for messages. One that does not fit ends after a whole word, with "...". */
void text_format(char *out, size_t capacity, const char *format, ...) PRINTF_LIKE(3, 4);
void text_vformat(char *out, size_t capacity, const char *format, va_list args) PRINTF_LIKE(3, 0);

/* Returns the choice that `word` most likely misspells, or NULL if none is close. */
const char *text_closest(const char *word, const char *const *choices, size_t count);

/* Appends those of the sentences that `text` does not have yet, with a space before each but its
 * first. */
struct buffer;
void text_add_sentences(struct buffer *text, const char *sentences);

/* For "%u node%s". */
static inline const char *plural(uint64_t count)
{
    return count == 1 ? "" : "s";
}

/* The characters that a shell takes as they are. */
#define SHELL_PLAIN "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-+,:@%"

/* The word as it can be pasted into a shell, to be freed. It has no single quotes of its own. */
char *shell_quote(const char *word);

#include "util/suggest.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "util/mem.h"
#include "util/text.h"
#include "util/wire.h"

#define COMMAND_START "'liquid"
#define PLACEHOLDER " TARGET"

static char *target;

void suggest_set_target(const char *path)
{
    char *operand = xasprintf("%s%s", path[0] == '-' ? "./" : "", path);

    free(target);
    target = shell_quote(operand);
    free(operand);
}

static const char *find_placeholder(const char *text)
{
    for (const char *command = text; (command = strstr(command, COMMAND_START)); command++) {
        const char *word =
            memmem(command, strcspn(command + 1, "'") + 1, PLACEHOLDER, strlen(PLACEHOLDER));

        if (word && strchr(" '", word[strlen(PLACEHOLDER)]))
            return word;
    }
    return NULL;
}

char *suggest_complete(const char *text)
{
    struct buffer out = { 0 };

    for (const char *word; target && (word = find_placeholder(text));) {
        buffer_printf(&out, "%.*s %s", (int)(word - text), text, target);
        text = word + strlen(PLACEHOLDER);
    }
    buffer_put(&out, text, strlen(text) + 1);
    return (char *)out.data;
}

void suggest_copy(char *out, size_t capacity, const char *text)
{
    char *completed = suggest_complete(text);

    text_format(out, capacity, "%s", strlen(completed) < capacity ? completed : text);
    free(completed);
}

void suggest_printf(const char *format, ...)
{
    char text[4096], *completed;
    va_list args;

    va_start(args, format);
    text_vformat(text, sizeof(text), format, args);
    va_end(args);
    completed = suggest_complete(text);
    fputs(completed, stdout);
    free(completed);
}

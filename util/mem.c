#include "util/mem.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static void *checked(void *memory)
{
    if (!memory) {
        fprintf(stderr, "out of memory\n");
        abort();
    }
    return memory;
}

void *xmalloc(size_t bytes)
{
    return checked(malloc(MAX(bytes, 1)));
}

void *xcalloc(size_t count, size_t each_bytes)
{
    return checked(calloc(MAX(count, 1), MAX(each_bytes, 1)));
}

void *xreallocarray(void *old, size_t count, size_t each_bytes)
{
    return checked(reallocarray(old, MAX(count, 1), MAX(each_bytes, 1)));
}

void *xmemdup(const void *data, size_t bytes)
{
    void *copy = xmalloc(bytes);

    return bytes ? memcpy(copy, data, bytes) : copy;
}

char *xstrdup(const char *text)
{
    return checked(strdup(text));
}

char *xasprintf(const char *format, ...)
{
    va_list args;
    char *text;

    va_start(args, format);
    if (vasprintf(&text, format, args) < 0)
        text = NULL;
    va_end(args);
    return checked(text);
}

void *xgrow(void *array, size_t *capacity, size_t count, size_t each_bytes)
{
    if (count <= *capacity)
        return array;
    *capacity = MAX(count, 2 * *capacity);
    return xreallocarray(array, *capacity, each_bytes);
}

/* A setting that is accepted reads back as text that gives the same value. */
#include <assert.h>
#include <string.h>

#include "state/settings.h"
#include "util/mem.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void round_trip(struct settings *settings, const char *key)
{
    char *first = settings_get(settings, key), *second;
    int rc = settings_set(settings, key, first, NULL);

    assert(rc == 0);
    second = settings_get(settings, key);
    assert(strcmp(first, second) == 0);
    free(first);
    free(second);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const char *key = size > 0 ? settings_key(data[0] % SETTINGS_MAX) : NULL;
    char *text = memcpy(xcalloc(size + 2, 1), data, size);
    struct settings settings;
    struct error err;

    settings_init(&system_os, &settings);
    if (!key)
        settings_assign(&settings, text + 1, &err);
    else if (settings_set(&settings, key, text + 1, &err) == 0 && settings_is_given(&settings, key))
        round_trip(&settings, key);
    settings_free(&settings);
    free(text);
    return 0;
}

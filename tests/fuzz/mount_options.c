/* The list that follows -o. */
#include "fs/options.h"

#include <assert.h>
#include <string.h>

#include "util/mem.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *list = xcalloc(size + 1, 1);
    struct mount_options options = { 0 };
    struct error err = { 0 };

    memcpy(list, data, size);
    if (mount_options_parse(&options, list, size % 2, &err) < 0)
        assert(err.message[0] != '\0');
    for (size_t i = 0; i < options.setting_count; i++)
        assert(strchr(options.settings[i], '='));
    mount_options_free(&options);
    free(list);
    return 0;
}

/* A name from a node's listing, a newline, and the body of that claim. */
#include <assert.h>

#include "cluster/fence/head.h"
#include "util/mem.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes)
{
    const uint8_t *newline = bytes ? memchr(data, '\n', bytes) : NULL;
    size_t length = newline ? (size_t)(newline - data) : 0;
    char *name = xasprintf("%.*s", (int)length, newline ? (const char *)data : "");
    struct buffer own = { 0 };
    struct commit_file file;

    if (commit_file_parse(name, &file)) {
        assert(strcmp(commit_file_name(&file).text, name) == 0);
        file = (struct commit_file){ FILE_CLAIM, stamp_of_claim(&file.stamp) };
        claim_encode(&file.stamp, &own);
        assert(commit_file_is_valid(&file, own.data, own.size));
        if (commit_file_is_valid(&file, data + length + 1, bytes - length - 1))
            assert(memcmp(data + bytes - ID_BYTES, &file.stamp.writer, ID_BYTES) == 0);
    }
    buffer_free(&own);
    free(name);
    return 0;
}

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
    struct notice notice;

    if (notice_parse(name, &notice)) {
        assert(strcmp(notice_name(&notice).text, name) == 0);
        notice = (struct notice){ NOTICE_CLAIM, stamp_of_claim(&notice.stamp) };
        claim_encode(&notice.stamp, &own);
        assert(notice_is_valid(&notice, own.data, own.size));
        if (notice_is_valid(&notice, data + length + 1, bytes - length - 1))
            assert(memcmp(data + bytes - ID_BYTES, &notice.stamp.writer, ID_BYTES) == 0);
    }
    buffer_free(&own);
    free(name);
    return 0;
}

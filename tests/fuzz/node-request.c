/* What liquidnode parses: a request's path on the first line, and its Range on the second. */
#include <assert.h>
#include <string.h>

#include "backend/node/request.h"
#include "util/mem.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_target(const char *url)
{
    struct request_path target;

    if (!target_parse(url, &target) || !target.path[0])
        return;
    assert(target.path[0] != '/' && target.path[0] != '.');
    assert(target.path[strlen(target.path) - 1] != '/');
    assert(!strstr(target.path, "/.") && !strstr(target.path, "//"));
}

static void check_range(const char *header, uint64_t file_bytes)
{
    uint64_t offset, bytes;
    enum range_kind kind = range_parse(header, file_bytes, &offset, &bytes);

    assert(offset <= file_bytes && bytes <= file_bytes - offset);
    assert(kind != RANGE_PART || bytes > 0);
    assert(kind != RANGE_WHOLE || bytes == file_bytes);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *text = xasprintf("%.*s", (int)size, size ? (const char *)data : ""), *rest = text;

    check_target(strsep(&rest, "\n"));
    check_range(rest, 0);
    check_range(rest, 1000);
    check_range(rest, INT64_MAX);
    free(text);
    return 0;
}

/* Key files: any bytes give a secret, and a final newline changes only a binary one. */
#include "backend/keyfile.h"

#include <assert.h>
#include <string.h>

#include "util/mem.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct secret secret = keyfile_parse(data, size), longer;
    uint8_t *line = xmalloc(size + 1);

    memcpy(line, data, size);
    line[size] = '\n';
    longer = keyfile_parse(line, size + 1);
    assert(secret.bytes <= secret.capacity);
    if (size > 0 && data[0] < 0xfe) {
        assert(longer.bytes == secret.bytes || longer.bytes == size + 1);
        assert(memcmp(longer.data, secret.data, secret.bytes) == 0);
    }
    secret_free(&longer);
    secret_free(&secret);
    free(line);
    return 0;
}

/* ACLs, which a recovery takes from the nodes. */
#include "meta/acl.h"

#include <assert.h>

#include "util/mem.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct buffer acl = { .data = xmemdup(data, size), .size = size };

    if (acl_is_valid(&acl)) {
        uint32_t mode = acl_permissions(&acl) ^ 0765;

        acl_set_permissions(&acl, mode);
        assert(acl_is_valid(&acl) && acl_permissions(&acl) == mode);
    }
    buffer_free(&acl);
    return 0;
}

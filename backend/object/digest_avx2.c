#include "backend/object/digest.h"

void digest_add_avx2(struct digest *digest, const void *data, size_t bytes)
{
    XXH3_128bits_update(&digest->state, data, bytes);
}

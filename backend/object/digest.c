#include "backend/object/digest.h"

void digest_init(struct digest *digest)
{
    XXH3_128bits_reset(&digest->state);
}

void digest_add(struct digest *digest, const void *data, size_t bytes)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2")) {
        digest_add_avx2(digest, data, bytes);
        return;
    }
#endif
    XXH3_128bits_update(&digest->state, data, bytes);
}

void digest_finish(const struct digest *digest, uint8_t out[HASH128_BYTES])
{
    XXH128_canonicalFromHash((XXH128_canonical_t *)out, XXH3_128bits_digest(&digest->state));
}

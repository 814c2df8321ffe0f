/* xxHash's header compiles for the instruction set of the file that includes it, which is several
 * times faster than the shared library. Each such file defines one kernel with HASH_KERNEL. */
#pragma once

#ifdef __clang_analyzer__ /* xxHash's insides are not ours to analyze. */
#define XXH_STATIC_LINKING_ONLY
#else
#define XXH_INLINE_ALL
#endif
#include <xxhash.h>

#include "util/base.h"

struct hash_kernel {
    uint64_t (*hash64)(const void *data, size_t bytes, uint64_t seed);
    void (*hash128)(const void *data, size_t bytes, uint64_t seed, uint8_t *out);
};

extern const struct hash_kernel hash_baseline, hash_avx2, hash_avx512;

static inline uint64_t kernel_hash64(const void *data, size_t bytes, uint64_t seed)
{
    return XXH3_64bits_withSeed(data, bytes, seed);
}

static inline void kernel_hash128(const void *data, size_t bytes, uint64_t seed, uint8_t *out)
{
    XXH128_canonicalFromHash((XXH128_canonical_t *)out, XXH3_128bits_withSeed(data, bytes, seed));
}

#define HASH_KERNEL(name) const struct hash_kernel name = { kernel_hash64, kernel_hash128 }

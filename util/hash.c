#include "util/hash.h"

#include "util/hash_kernel.h"

HASH_KERNEL(hash_baseline);

static const struct hash_kernel *best_kernel(void)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
        return &hash_avx512;
    if (__builtin_cpu_supports("avx2"))
        return &hash_avx2;
#endif
    return &hash_baseline;
}

uint64_t hash64(const void *data, size_t bytes, uint64_t seed)
{
    return best_kernel()->hash64(data, bytes, seed);
}

void hash128(const void *data, size_t bytes, uint64_t seed, uint8_t out[HASH128_BYTES])
{
    best_kernel()->hash128(data, bytes, seed, out);
}

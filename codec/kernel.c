#include "codec/kernel.h"

size_t codec_kernels(const struct kernel *kernels[KERNEL_MAX_COUNT])
{
    size_t count = 0;

    kernels[count++] = &codec_kernel_scalar;
#if defined(__x86_64__)
    if (__builtin_cpu_supports("ssse3"))
        kernels[count++] = &codec_kernel_ssse3;
    if (__builtin_cpu_supports("avx2"))
        kernels[count++] = &codec_kernel_avx2;
    if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl")) {
        kernels[count++] = &codec_kernel_avx512;
        if (__builtin_cpu_supports("gfni"))
            kernels[count++] = &codec_kernel_gfni;
    }
#elif defined(__aarch64__)
    kernels[count++] = &codec_kernel_neon;
#endif
    return count;
}

const struct kernel *codec_fastest_kernel(void)
{
    const struct kernel *kernels[KERNEL_MAX_COUNT];

    return kernels[codec_kernels(kernels) - 1];
}

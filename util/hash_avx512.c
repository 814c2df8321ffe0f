#include "util/hash_kernel.h"

HASH_KERNEL(hash_avx512);

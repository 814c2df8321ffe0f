/* XXH3, on the widest vectors that the CPU has. It finds accidents, not forgeries. */
#pragma once

#include "util/base.h"

#define HASH128_BYTES 16

uint64_t hash64(const void *data, size_t bytes, uint64_t seed);

/* Writes xxHash's canonical (big-endian) form. */
void hash128(const void *data, size_t bytes, uint64_t seed, uint8_t out[HASH128_BYTES]);

/* An object's hash, taken piece by piece. Like util/hash.h it is compiled for wide vectors too. */
#pragma once

#include "util/hash.h"
#include "util/hash_kernel.h"

struct digest {
    XXH3_state_t state;
};

void digest_init(struct digest *digest);
void digest_add(struct digest *digest, const void *data, size_t bytes);
void digest_finish(const struct digest *digest, uint8_t out[HASH128_BYTES]);

/* For digest_add(). */
void digest_add_avx2(struct digest *digest, const void *data, size_t bytes);

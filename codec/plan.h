/* Plans, beyond the public header. */
#pragma once

#include "codec/codec.h"
#include "codec/kernel.h"

#pragma GCC visibility push(hidden)

/* A plan from the k source symbols to all L intermediate symbols. Returns 0 or -ENOMEM. */
int raptorq_plan_intermediate(uint32_t k, struct codec_plan **out);

/* For tests. Plans start with the fastest kernel. Changing it changes the scratch that the plan
 * needs. */
void codec_plan_use_kernel(struct codec_plan *plan, const struct kernel *kernel);

#pragma GCC visibility pop

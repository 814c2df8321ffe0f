/* What tests and benchmarks need beyond the public header. */
#pragma once

#include "codec/codec.h"
#include "codec/kernel.h"

#pragma GCC visibility push(hidden)

/* Plans start with the fastest kernel. Changing it changes the scratch that the plan needs. */
void codec_plan_use_kernel(struct codec_plan *plan, const struct kernel *kernel);

#pragma GCC visibility pop

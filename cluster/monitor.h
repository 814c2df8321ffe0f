/* Watching the nodes: when they are probed and tested, and what follows from it. */
#pragma once

#include "cluster/internal.h"

/* The steps of two threads, whose context is the cluster. */
int64_t prober_step(void *context, const struct cancel *stop);
int64_t tester_step(void *context, const struct cancel *stop);

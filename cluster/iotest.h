/* I/O tests. Even a crawling or a full node answers a probe, so one that has failed a transfer is
 * trusted again only when it has moved a fair number of bytes, the same way and in good time. */
#pragma once

#include "cluster/internal.h"

/* Runs the tests that are due, or `all`. Returns when the next is due. */
int64_t io_tests_run(struct cluster *cluster, bool all, const struct cancel *cancel);

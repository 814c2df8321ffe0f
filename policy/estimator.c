#include "policy/estimator.h"

#include <string.h>

void estimator_add(struct estimator *estimator, int64_t now_ms)
{
    int64_t *at = estimator->failed_at_ms;
    uint32_t kept = MIN(estimator->count, ESTIMATOR_HISTORY - 1);

    memmove(at + 1, at, kept * sizeof(*at));
    at[0] = kept > 0 ? MAX(now_ms, at[1]) : now_ms;
    estimator->count = kept + 1;
}

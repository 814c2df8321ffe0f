/* Comparing real numbers in tests. */
#pragma once

#include <math.h>

#include "tests/support/unit.h"

/* `actual` differs from `expected` by at most the share `tolerance` of it. */
#define assert_near(actual, expected, tolerance)                                                   \
    do {                                                                                           \
        double actual_value = (actual), expected_value = (expected);                               \
                                                                                                   \
        if (!(fabs(actual_value - expected_value) <= fabs(expected_value) * (tolerance)))          \
            fail_msg("%s is %.12g, not %.12g", #actual, actual_value, expected_value);             \
    } while (0)

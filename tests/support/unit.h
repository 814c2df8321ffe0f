/* cmocka, with the headers that it needs first. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "util/error.h"

/* Defines a test; list it in main() with cmocka_unit_test(). */
#define TEST(name) static void name(void **state __attribute__((unused)))

/* For a call that returns 0 or fills the `struct error` at `err`. */
#define assert_ok(call, err)                                                                       \
    do {                                                                                           \
        if ((call) < 0)                                                                            \
            fail_msg("%s: %s", #call, (err)->message);                                             \
    } while (0)

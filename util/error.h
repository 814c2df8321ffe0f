/* A failure with its cause and its remedy. It gains context on its way up and is printed once.
 *
 * Each call evaluates to the error's code, a negative errno value. `err` may be NULL where the
 * caller wants only the code, except in error_prefix() and error_suffix(). */
#pragma once

#include <errno.h>

#include "util/base.h"

#define ERROR_MESSAGE_BYTES 1024

struct error {
    int code;
    char message[ERROR_MESSAGE_BYTES];
};

/* error_set(err, -EBUSY, "format", ...) */
#define error_set(...) error_code(error_format(__VA_ARGS__))

/* error_from_errno(err, errno, "format", ...) appends the system's reason. */
#define error_from_errno(...) error_code(error_format_errno(__VA_ARGS__))

/* error_prefix(err, "format", ...) turns the message into "context: message". */
#define error_prefix(...) error_code(error_format_prefix(__VA_ARGS__))

/* error_suffix(err, "format", ...) appends that text. If both do not fit, the message is shortened.
 */
#define error_suffix(...) error_code(error_format_suffix(__VA_ARGS__))

int error_format(struct error *err, int code, const char *format, ...) PRINTF_LIKE(3, 4);
int error_format_errno(struct error *err, int number, const char *format, ...) PRINTF_LIKE(3, 4);
int error_format_prefix(struct error *err, const char *format, ...) PRINTF_LIKE(2, 3);
int error_format_suffix(struct error *err, const char *format, ...) PRINTF_LIKE(2, 3);

/* Inline, so that the compiler and the analyzer see that an error is never taken for success. */
static inline int error_code(int code)
{
    return code < 0 ? code : -EIO;
}

/* Asks a long call to give up. It then returns -EINTR within about CANCEL_POLL_MS.
 * NULL never cancels, and all zeros is a token that has not been raised. */
#pragma once

#include <stdatomic.h>

#include "util/base.h"

#define CANCEL_POLL_MS 100

struct cancel {
    atomic_bool raised;
    const struct cancel *parent;
};

static inline void cancel_raise(struct cancel *cancel)
{
    cancel->raised = true;
}

static inline bool cancelled(const struct cancel *cancel)
{
    while (cancel && !cancel->raised)
        cancel = cancel->parent;
    return cancel != NULL;
}

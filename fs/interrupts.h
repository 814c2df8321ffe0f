/* Lets a user interrupt a request that waits for the nodes.
 *
 * The kernel reports any signal, but programs do not expect EINTR from a file because a child has
 * ended or a timer has run out. So a request is cancelled only once its caller has a signal
 * pending that asks it to stop. Any thread may call. */
#pragma once

#include <fuse_lowlevel.h>

#include "util/cancel.h"
#include "util/list.h"

struct interrupts;

struct interruptible {
    struct cancel cancel;
    struct interrupts *interrupts;
    pid_t caller;
    bool signalled;
    struct list link;
};

struct interrupts *interrupts_new(void);
void interrupts_free(struct interrupts *interrupts);

/* Raising `parent` cancels it too. End it before replying. */
void interruptible_begin(struct interrupts *interrupts, fuse_req_t req, const struct cancel *parent,
                         struct interruptible *out);
void interruptible_end(fuse_req_t req, struct interruptible *wait);

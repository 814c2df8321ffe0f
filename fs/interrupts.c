#include "fs/interrupts.h"

#include <signal.h>
#include <stdio.h>
#include <string.h>

#include "util/lock.h"
#include "util/mem.h"
#include "util/worker.h"

#define SIGNAL_BIT(number) (UINT64_C(1) << ((number)-1))

/* The kernel turns any fatal signal into a pending SIGKILL. */
#define STOPPING_SIGNALS                                                                           \
    (SIGNAL_BIT(SIGKILL) | SIGNAL_BIT(SIGINT) | SIGNAL_BIT(SIGTERM) | SIGNAL_BIT(SIGHUP) |         \
     SIGNAL_BIT(SIGQUIT))

struct interrupts {
    struct worker *worker;
    struct mutex mutex;
    struct list signalled; /* polled, since the kernel reports only a request's first signal */
};

/* A caller that cannot be seen, such as one in another PID namespace, is taken at its word. */
static bool wants_to_stop(pid_t caller)
{
    char path[32], line[256];
    uint64_t pending = 0;
    FILE *status;

    snprintf(path, sizeof(path), "/proc/%d/status", (int)caller);
    status = fopen(path, "re");
    if (!status)
        return true;
    while (fgets(line, sizeof(line), status))
        if (strncmp(line, "SigPnd:", 7) == 0 || strncmp(line, "ShdPnd:", 7) == 0)
            pending |= strtoull(line + 7, NULL, 16);
    fclose(status);
    return pending & STOPPING_SIGNALS;
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct interrupts *interrupts = context;
    bool idle;

    (void)stop;
    mutex_lock(&interrupts->mutex);
    LIST_FOR_EACH (link, &interrupts->signalled) {
        struct interruptible *wait = CONTAINER_OF(link, struct interruptible, link);

        if (wants_to_stop(wait->caller)) {
            cancel_raise(&wait->cancel);
            list_remove(link);
        }
    }
    idle = list_is_empty(&interrupts->signalled);
    mutex_unlock(&interrupts->mutex);
    return idle ? WORKER_IDLE : CANCEL_POLL_MS;
}

struct interrupts *interrupts_new(void)
{
    struct interrupts *interrupts = xcalloc(1, sizeof(*interrupts));

    mutex_init(&interrupts->mutex, &system_os, RANK_LEAF);
    list_init(&interrupts->signalled);
    interrupts->worker = worker_start(&system_os, "interrupts", step, interrupts);
    return interrupts;
}

void interrupts_free(struct interrupts *interrupts)
{
    worker_free(interrupts->worker);
    mutex_destroy(&interrupts->mutex);
    free(interrupts);
}

/* libfuse holds the request's lock here and while the callback is changed; that guards
 * `signalled`. */
static void on_signal(fuse_req_t req, void *context)
{
    struct interruptible *wait = context;
    struct interrupts *interrupts = wait->interrupts;

    (void)req;
    if (wait->signalled)
        return;
    wait->signalled = true;
    mutex_lock(&interrupts->mutex);
    list_append(&interrupts->signalled, &wait->link);
    mutex_unlock(&interrupts->mutex);
    worker_wake(interrupts->worker);
}

void interruptible_begin(struct interrupts *interrupts, fuse_req_t req, const struct cancel *parent,
                         struct interruptible *out)
{
    *out = (struct interruptible){
        .cancel.parent = parent,
        .interrupts = interrupts,
        .caller = fuse_req_ctx(req)->pid,
    };
    fuse_req_interrupt_func(req, on_signal, out);
}

void interruptible_end(fuse_req_t req, struct interruptible *wait)
{
    fuse_req_interrupt_func(req, NULL, NULL);
    if (!wait->signalled)
        return;
    mutex_lock(&wait->interrupts->mutex);
    list_remove(&wait->link);
    mutex_unlock(&wait->interrupts->mutex);
}

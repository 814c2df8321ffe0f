#include "util/worker.h"

#include "util/lock.h"
#include "util/mem.h"
#include "util/os.h"

struct worker {
    struct os *os;
    worker_step_fn *step;
    void *context;
    pthread_t thread;
    struct cancel stop;
    struct mutex mutex;
    struct cond changed;
    bool woken;
};

static void run(void *argument)
{
    struct worker *worker = argument;

    while (!cancelled(&worker->stop)) {
        int64_t delay_ms = worker->step(worker->context, &worker->stop);
        int64_t deadline_ms =
            delay_ms == WORKER_IDLE ? NO_DEADLINE : os_now_ms(worker->os) + delay_ms;

        mutex_lock(&worker->mutex);
        while (!worker->woken && cond_wait_until(&worker->changed, &worker->mutex, deadline_ms))
            continue;
        worker->woken = false;
        mutex_unlock(&worker->mutex);
    }
}

struct worker *worker_start(struct os *os, const char *name, worker_step_fn *step, void *context)
{
    struct worker *worker = xcalloc(1, sizeof(*worker));

    worker->os = os;
    worker->step = step;
    worker->context = context;
    mutex_init(&worker->mutex, os, RANK_WORKER);
    cond_init(&worker->changed, os);
    worker->thread = os_thread_start(os, name, run, worker);
    return worker;
}

void worker_wake(struct worker *worker)
{
    if (!worker)
        return;
    mutex_lock(&worker->mutex);
    worker->woken = true;
    cond_signal(&worker->changed);
    mutex_unlock(&worker->mutex);
}

void worker_stop(struct worker *worker)
{
    if (!worker || cancelled(&worker->stop))
        return;
    cancel_raise(&worker->stop);
    worker_wake(worker);
    os_thread_join(worker->os, worker->thread);
}

void worker_free(struct worker *worker)
{
    if (!worker)
        return;
    worker_stop(worker);
    mutex_destroy(&worker->mutex);
    cond_destroy(&worker->changed);
    free(worker);
}

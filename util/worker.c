#include "util/worker.h"

#include <signal.h>
#include <stdio.h>

#include "util/clock.h"
#include "util/mem.h"

struct worker {
    worker_step_fn *step;
    void *context;
    pthread_t thread;
    struct cancel stop;
    pthread_mutex_t mutex;
    pthread_cond_t changed;
    bool woken;
};

static void *run(void *argument)
{
    struct worker *worker = argument;

    while (!cancelled(&worker->stop)) {
        int64_t delay_ms = worker->step(worker->context, &worker->stop);
        int64_t deadline_ms = delay_ms == WORKER_IDLE ? NO_DEADLINE : clock_ms() + delay_ms;

        pthread_mutex_lock(&worker->mutex);
        while (!worker->woken && cond_wait_until(&worker->changed, &worker->mutex, deadline_ms))
            continue;
        worker->woken = false;
        pthread_mutex_unlock(&worker->mutex);
    }
    return NULL;
}

struct worker *worker_start(const char *name, worker_step_fn *step, void *context)
{
    struct worker *worker = xcalloc(1, sizeof(*worker));
    sigset_t all, before;

    worker->step = step;
    worker->context = context;
    pthread_mutex_init(&worker->mutex, NULL);
    cond_init(&worker->changed);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    if (pthread_create(&worker->thread, NULL, run, worker) != 0) {
        fprintf(stderr, "cannot start the thread %s; raise the limit on processes\n", name);
        abort();
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_setname_np(worker->thread, name);
    return worker;
}

void worker_wake(struct worker *worker)
{
    if (!worker)
        return;
    pthread_mutex_lock(&worker->mutex);
    worker->woken = true;
    pthread_cond_signal(&worker->changed);
    pthread_mutex_unlock(&worker->mutex);
}

void worker_stop(struct worker *worker)
{
    if (!worker || cancelled(&worker->stop))
        return;
    cancel_raise(&worker->stop);
    worker_wake(worker);
    pthread_join(worker->thread, NULL);
}

void worker_free(struct worker *worker)
{
    if (!worker)
        return;
    worker_stop(worker);
    pthread_mutex_destroy(&worker->mutex);
    pthread_cond_destroy(&worker->changed);
    free(worker);
}

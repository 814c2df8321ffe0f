#include "fs/dispatch.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>

#include "util/clock.h"
#include "util/list.h"
#include "util/lock.h"
#include "util/mem.h"

/* A write that waits for room keeps its thread, and up to 1 MiB of data with it. */
#define THREADS_MAX 192
#define LISTENERS_MAX 4
#define IDLE_MAX 8

#define SPIN_US 100
#define WATCHDOG_MS 3
#define WATCHDOG_ROUNDS 30 /* without a request, before the watchdog sleeps */
#define WAKE_SIGNAL SIGUSR2

struct dispatcher {
    struct fuse_session *fuse;
    dispatcher_serve_fn *answer;
    void *context;
    bool may_spin;

    struct mutex mutex;
    struct cond wake_idle, wake_watchdog;
    struct list listeners; /* the threads that wait for a request */
    unsigned threads, idle;
    unsigned listening; /* or woken, and about to */
    unsigned wakeups;   /* that no idle thread has taken yet */
    uint64_t requests;
    bool watchdog_sleeps, stopping;
    int rc;
};

struct fuse_thread {
    struct dispatcher *dispatcher;
    pthread_t thread;
    struct list link;
    struct fuse_buf request;
    bool slow_request; /* its last one called dispatcher_may_block() */
    bool spins;
};

static _Thread_local struct fuse_thread *current;

static void *serve(void *argument);

/* The functions from here to listen_once() need the mutex. */
static int add_listener(struct dispatcher *dispatcher)
{
    pthread_t thread;
    int rc;

    if (dispatcher->idle > dispatcher->wakeups) {
        dispatcher->wakeups++;
        cond_signal(&dispatcher->wake_idle);
    } else {
        rc = dispatcher->threads < THREADS_MAX ? pthread_create(&thread, NULL, serve, dispatcher)
                                               : EAGAIN;
        if (rc != 0)
            return -rc;
        pthread_detach(thread);
        dispatcher->threads++;
    }
    dispatcher->listening++;
    return 0;
}

static void begin_stopping(struct dispatcher *dispatcher, int rc)
{
    if (!dispatcher->stopping)
        dispatcher->rc = rc;
    dispatcher->stopping = true;
    cond_broadcast(&dispatcher->wake_idle);
    cond_signal(&dispatcher->wake_watchdog);
}

/* Returns false if the thread is not needed again. */
static bool wait_until_needed(struct fuse_thread *self)
{
    struct dispatcher *dispatcher = self->dispatcher;

    if (dispatcher->listening < (self->slow_request ? LISTENERS_MAX : 1)) {
        dispatcher->listening++;
        return true;
    }
    if (dispatcher->idle >= IDLE_MAX)
        return false;
    dispatcher->idle++;
    while (dispatcher->wakeups == 0 && !dispatcher->stopping)
        cond_wait(&dispatcher->wake_idle, &dispatcher->mutex);
    dispatcher->idle--;
    dispatcher->wakeups -= dispatcher->wakeups > 0;
    return true;
}

/* Returns the request's size, 0 once unmounted, or an error. Spinning is worth it only while the
 * requests come within its time. */
static int receive(struct fuse_thread *self, bool alone)
{
    struct fuse_session *fuse = self->dispatcher->fuse;
    struct pollfd device = { .fd = fuse_session_fd(fuse), .events = POLLIN };
    int64_t until_us = clock_us() + SPIN_US;
    int rc;

    while (alone && self->spins && poll(&device, 1, 0) == 0 && clock_us() < until_us)
        continue;
    rc = fuse_session_receive_buf(fuse, &self->request);
    self->spins = self->dispatcher->may_spin && clock_us() < until_us + SPIN_US;
    return rc;
}

/* Called, and returns, with the mutex held. */
static void listen_once(struct fuse_thread *self)
{
    struct dispatcher *dispatcher = self->dispatcher;
    bool alone = dispatcher->listening == 1 && !self->slow_request;
    int rc;

    list_append(&dispatcher->listeners, &self->link);
    mutex_unlock(&dispatcher->mutex);
    rc = receive(self, alone);
    mutex_lock(&dispatcher->mutex);
    list_remove(&self->link);
    dispatcher->listening--;
    dispatcher->requests++;
    if (dispatcher->watchdog_sleeps)
        cond_signal(&dispatcher->wake_watchdog);
    if (rc > 0) {
        mutex_unlock(&dispatcher->mutex);
        self->slow_request = false;
        dispatcher->answer(dispatcher->context, &self->request);
        mutex_lock(&dispatcher->mutex);
    } else if (rc != -EINTR && rc != -EAGAIN) {
        begin_stopping(dispatcher, rc);
    }
}

static void *serve(void *argument)
{
    struct dispatcher *dispatcher = argument;
    struct fuse_thread self = { .dispatcher = dispatcher, .thread = pthread_self() };

    current = &self;
    mutex_lock(&dispatcher->mutex);
    for (bool needed = true; needed && !dispatcher->stopping; needed = wait_until_needed(&self))
        listen_once(&self);
    free(self.request.mem);
    current = NULL;
    dispatcher->threads--;
    mutex_unlock(&dispatcher->mutex);
    return NULL;
}

void dispatcher_may_block(void)
{
    struct dispatcher *dispatcher = current->dispatcher;

    current->slow_request = true;
    mutex_lock(&dispatcher->mutex);
    if (dispatcher->listening == 0)
        add_listener(dispatcher);
    mutex_unlock(&dispatcher->mutex);
}

/* Adds a listener whenever a round has passed with none, and with no request taken. */
static void run_watchdog(struct dispatcher *dispatcher)
{
    for (unsigned quiet_rounds = 0; !dispatcher->stopping;) {
        uint64_t before = dispatcher->requests;

        dispatcher->watchdog_sleeps = quiet_rounds >= WATCHDOG_ROUNDS && dispatcher->listening > 0;
        cond_wait_until(&dispatcher->wake_watchdog, &dispatcher->mutex,
                        dispatcher->watchdog_sleeps ? NO_DEADLINE : clock_ms() + WATCHDOG_MS);
        quiet_rounds = dispatcher->requests == before ? quiet_rounds + 1 : 0;
        if (quiet_rounds > 0 && dispatcher->listening == 0 && !dispatcher->stopping)
            add_listener(dispatcher);
    }
}

/* Only a signal ends a listener's sleep, and one that is not asleep yet misses it. */
static void stop_threads(struct dispatcher *dispatcher)
{
    while (dispatcher->threads > 0) {
        LIST_FOR_EACH (link, &dispatcher->listeners)
            pthread_kill(CONTAINER_OF(link, struct fuse_thread, link)->thread, WAKE_SIGNAL);
        cond_wait_until(&dispatcher->wake_watchdog, &dispatcher->mutex, clock_ms() + WATCHDOG_MS);
    }
}

static void do_nothing(int number)
{
    (void)number;
}

int dispatcher_run(struct dispatcher *dispatcher)
{
    struct sigaction wake = { .sa_handler = do_nothing };
    int rc;

    sigaddset(&wake.sa_mask, WAKE_SIGNAL);
    sigaction(WAKE_SIGNAL, &wake, NULL);
    pthread_sigmask(SIG_UNBLOCK, &wake.sa_mask, NULL);
    pthread_setname_np(pthread_self(), "fuse"); /* the threads that it starts inherit that */
    mutex_lock(&dispatcher->mutex);
    rc = add_listener(dispatcher);
    if (rc == 0) {
        run_watchdog(dispatcher);
        stop_threads(dispatcher);
        rc = dispatcher->rc;
    }
    mutex_unlock(&dispatcher->mutex);
    return rc;
}

void dispatcher_stop(struct dispatcher *dispatcher)
{
    mutex_lock(&dispatcher->mutex);
    begin_stopping(dispatcher, 0);
    mutex_unlock(&dispatcher->mutex);
}

struct dispatcher *dispatcher_new(struct fuse_session *fuse, dispatcher_serve_fn *answer,
                                  void *context)
{
    struct dispatcher *dispatcher = xcalloc(1, sizeof(*dispatcher));
    cpu_set_t processors;

    dispatcher->fuse = fuse;
    dispatcher->answer = answer;
    dispatcher->context = context;
    dispatcher->may_spin =
        sched_getaffinity(0, sizeof(processors), &processors) < 0 || CPU_COUNT(&processors) > 1;
    mutex_init(&dispatcher->mutex, &system_os, RANK_LEAF);
    cond_init(&dispatcher->wake_idle, &system_os);
    cond_init(&dispatcher->wake_watchdog, &system_os);
    list_init(&dispatcher->listeners);
    return dispatcher;
}

void dispatcher_free(struct dispatcher *dispatcher)
{
    cond_destroy(&dispatcher->wake_idle);
    cond_destroy(&dispatcher->wake_watchdog);
    mutex_destroy(&dispatcher->mutex);
    free(dispatcher);
}

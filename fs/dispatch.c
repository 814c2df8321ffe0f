#include "fs/dispatch.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>

#include "util/clock.h"
#include "util/list.h"
#include "util/mem.h"

/* A write that waits for room keeps its thread, and up to 1 MiB of data with it. */
#define THREADS_MAX 192
#define LISTENERS_MAX 4
#define PARKED_MAX 8

#define SPIN_US 100
#define WATCH_MS 3
#define WATCH_ROUNDS 30 /* without a request, before the watch sleeps */
#define WAKE_SIGNAL SIGUSR2

struct dispatcher {
    struct fuse_session *fuse;
    bool may_spin;

    pthread_mutex_t mutex;
    pthread_cond_t called, watch;
    struct list listeners;
    unsigned threads, parked;
    unsigned listening; /* or called, and about to */
    unsigned calls;     /* that no parked thread has answered yet */
    uint64_t requests;
    bool watch_sleeps, stopping;
    int rc;
};

struct servant {
    struct dispatcher *dispatcher;
    pthread_t thread;
    struct list link;
    struct fuse_buf request;
    bool stepped_aside;
    bool spins;
};

static _Thread_local struct servant *current;

static void *serve(void *argument);

/* The functions from here to listen_once() need the mutex. */
static int call_listener(struct dispatcher *dispatcher)
{
    pthread_t thread;
    int rc;

    if (dispatcher->parked > dispatcher->calls) {
        dispatcher->calls++;
        pthread_cond_signal(&dispatcher->called);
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
    pthread_cond_broadcast(&dispatcher->called);
    pthread_cond_signal(&dispatcher->watch);
}

/* Returns false if the thread is not needed again. */
static bool await_turn(struct servant *servant)
{
    struct dispatcher *dispatcher = servant->dispatcher;

    if (dispatcher->listening < (servant->stepped_aside ? LISTENERS_MAX : 1)) {
        dispatcher->listening++;
        return true;
    }
    if (dispatcher->parked >= PARKED_MAX)
        return false;
    dispatcher->parked++;
    while (dispatcher->calls == 0 && !dispatcher->stopping)
        pthread_cond_wait(&dispatcher->called, &dispatcher->mutex);
    dispatcher->parked--;
    dispatcher->calls -= dispatcher->calls > 0;
    return true;
}

/* Returns the request's size, 0 once unmounted, or an error. Spinning is worth it only while the
 * requests come within its time. */
static int receive(struct servant *servant, bool alone)
{
    struct fuse_session *fuse = servant->dispatcher->fuse;
    struct pollfd device = { .fd = fuse_session_fd(fuse), .events = POLLIN };
    int64_t until_us = clock_us() + SPIN_US;
    int rc;

    while (alone && servant->spins && poll(&device, 1, 0) == 0 && clock_us() < until_us)
        continue;
    rc = fuse_session_receive_buf(fuse, &servant->request);
    servant->spins = servant->dispatcher->may_spin && clock_us() < until_us + SPIN_US;
    return rc;
}

/* Called, and returns, with the mutex held. */
static void listen_once(struct servant *servant)
{
    struct dispatcher *dispatcher = servant->dispatcher;
    bool alone = dispatcher->listening == 1 && !servant->stepped_aside;
    int rc;

    list_append(&dispatcher->listeners, &servant->link);
    pthread_mutex_unlock(&dispatcher->mutex);
    rc = receive(servant, alone);
    pthread_mutex_lock(&dispatcher->mutex);
    list_remove(&servant->link);
    dispatcher->listening--;
    dispatcher->requests++;
    if (dispatcher->watch_sleeps)
        pthread_cond_signal(&dispatcher->watch);
    if (rc > 0) {
        pthread_mutex_unlock(&dispatcher->mutex);
        servant->stepped_aside = false;
        fuse_session_process_buf(dispatcher->fuse, &servant->request);
        pthread_mutex_lock(&dispatcher->mutex);
    } else if (rc != -EINTR && rc != -EAGAIN) {
        begin_stopping(dispatcher, rc);
    }
}

static void *serve(void *argument)
{
    struct dispatcher *dispatcher = argument;
    struct servant servant = { .dispatcher = dispatcher, .thread = pthread_self() };

    current = &servant;
    pthread_mutex_lock(&dispatcher->mutex);
    for (bool needed = true; needed && !dispatcher->stopping; needed = await_turn(&servant))
        listen_once(&servant);
    free(servant.request.mem);
    current = NULL;
    dispatcher->threads--;
    pthread_mutex_unlock(&dispatcher->mutex);
    return NULL;
}

void dispatcher_step_aside(void)
{
    struct dispatcher *dispatcher = current->dispatcher;

    current->stepped_aside = true;
    pthread_mutex_lock(&dispatcher->mutex);
    if (dispatcher->listening == 0)
        call_listener(dispatcher);
    pthread_mutex_unlock(&dispatcher->mutex);
}

/* Calls another listener whenever a round has passed with none, and with no request taken. */
static void keep_watch(struct dispatcher *dispatcher)
{
    for (unsigned quiet_rounds = 0; !dispatcher->stopping;) {
        uint64_t before = dispatcher->requests;

        dispatcher->watch_sleeps = quiet_rounds >= WATCH_ROUNDS && dispatcher->listening > 0;
        cond_wait_until(&dispatcher->watch, &dispatcher->mutex,
                        dispatcher->watch_sleeps ? NO_DEADLINE : clock_ms() + WATCH_MS);
        quiet_rounds = dispatcher->requests == before ? quiet_rounds + 1 : 0;
        if (quiet_rounds > 0 && dispatcher->listening == 0 && !dispatcher->stopping)
            call_listener(dispatcher);
    }
}

/* Only a signal ends a listener's sleep, and one that is not asleep yet misses it. */
static void dismiss_all(struct dispatcher *dispatcher)
{
    while (dispatcher->threads > 0) {
        LIST_FOR_EACH (link, &dispatcher->listeners)
            pthread_kill(CONTAINER_OF(link, struct servant, link)->thread, WAKE_SIGNAL);
        cond_wait_until(&dispatcher->watch, &dispatcher->mutex, clock_ms() + WATCH_MS);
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
    pthread_mutex_lock(&dispatcher->mutex);
    rc = call_listener(dispatcher);
    if (rc == 0) {
        keep_watch(dispatcher);
        dismiss_all(dispatcher);
        rc = dispatcher->rc;
    }
    pthread_mutex_unlock(&dispatcher->mutex);
    return rc;
}

void dispatcher_stop(struct dispatcher *dispatcher)
{
    pthread_mutex_lock(&dispatcher->mutex);
    begin_stopping(dispatcher, 0);
    pthread_mutex_unlock(&dispatcher->mutex);
}

struct dispatcher *dispatcher_new(struct fuse_session *fuse)
{
    struct dispatcher *dispatcher = xcalloc(1, sizeof(*dispatcher));
    cpu_set_t processors;

    dispatcher->fuse = fuse;
    dispatcher->may_spin =
        sched_getaffinity(0, sizeof(processors), &processors) < 0 || CPU_COUNT(&processors) > 1;
    pthread_mutex_init(&dispatcher->mutex, NULL);
    cond_init(&dispatcher->called);
    cond_init(&dispatcher->watch);
    list_init(&dispatcher->listeners);
    return dispatcher;
}

void dispatcher_free(struct dispatcher *dispatcher)
{
    pthread_cond_destroy(&dispatcher->called);
    pthread_cond_destroy(&dispatcher->watch);
    pthread_mutex_destroy(&dispatcher->mutex);
    free(dispatcher);
}

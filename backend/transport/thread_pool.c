#include "backend/transport/thread_pool.h"

#include <signal.h>

#include "util/clock.h"
#include "util/lock.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/table.h"

#define THREADS_MAX 4096
#define STACK_BYTES (512 * KIB)
#define IDLE_MS (10 * SECOND_MS)

/* The tasks of one key. */
struct task_queue {
    uint64_t key;
    struct list tasks;
    struct list link; /* in the pool's `ready` while it has a task and may take a thread */
    size_t running;
};

struct thread_pool {
    struct mutex mutex;
    struct cond work, thread_ended;
    struct table queues;
    struct list ready;
    size_t threads_per_key, threads, idle;
    bool waking; /* a thread is starting or waking */
    bool closing, abandoned;
};

static void *run_worker(void *argument);

static void destroy(struct thread_pool *workers)
{
    table_free(&workers->queues);
    cond_destroy(&workers->work);
    cond_destroy(&workers->thread_ended);
    mutex_destroy(&workers->mutex);
    free(workers);
}

static bool start_thread(struct thread_pool *workers)
{
    pthread_attr_t attributes;
    sigset_t all, before;
    pthread_t thread;
    bool started;

    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    started = pthread_create(&thread, &attributes, run_worker, workers) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    if (!started && workers->threads == 0) {
        log_error("cannot start a thread; raise the limit on processes");
        abort();
    }
    workers->threads += started;
    return started;
}

/* One thread is woken at a time, and wakes the next if work is left. So a burst of quick tasks
 * is done by a few threads, and only tasks that block get one each. */
static void wake_worker(struct thread_pool *workers)
{
    if (workers->waking || list_is_empty(&workers->ready))
        return;
    if (workers->idle > 0) {
        workers->waking = true;
        cond_signal(&workers->work);
    } else if (workers->threads < THREADS_MAX) {
        workers->waking = start_thread(workers);
    }
}

/* Puts a queue that has changed where it belongs, which may be nowhere. */
static void requeue(struct thread_pool *workers, struct task_queue *queue)
{
    list_remove(&queue->link);
    if (list_is_empty(&queue->tasks) && queue->running == 0)
        free(table_remove(&workers->queues, queue->key));
    else if (!list_is_empty(&queue->tasks) && queue->running < workers->threads_per_key)
        list_append(&workers->ready, &queue->link);
}

static void run_next(struct thread_pool *workers)
{
    struct task_queue *queue = CONTAINER_OF(workers->ready.next, struct task_queue, link);
    struct task *task = CONTAINER_OF(list_take_first(&queue->tasks), struct task, link);

    queue->running++;
    requeue(workers, queue);
    wake_worker(workers);
    mutex_unlock(&workers->mutex);
    task->run(task);
    mutex_lock(&workers->mutex);
    queue->running--;
    requeue(workers, queue);
}

static void *run_worker(void *argument)
{
    struct thread_pool *workers = argument;
    bool wanted = true, last;

    pthread_setname_np(pthread_self(), "disk");
    mutex_lock(&workers->mutex);
    for (;;) {
        workers->waking = false;
        while (!list_is_empty(&workers->ready))
            run_next(workers);
        if (!wanted || workers->closing)
            break;
        workers->idle++;
        wanted = cond_wait_until(&workers->work, &workers->mutex, clock_ms() + IDLE_MS);
        workers->idle--;
    }
    last = --workers->threads == 0 && workers->abandoned;
    cond_signal(&workers->thread_ended);
    mutex_unlock(&workers->mutex);
    if (last)
        destroy(workers);
    return NULL;
}

struct thread_pool *thread_pool_new(size_t threads_per_key)
{
    struct thread_pool *workers = xcalloc(1, sizeof(*workers));

    mutex_init(&workers->mutex, &system_os, RANK_LEAF);
    cond_init(&workers->work, &system_os);
    cond_init(&workers->thread_ended, &system_os);
    list_init(&workers->ready);
    workers->threads_per_key = threads_per_key;
    return workers;
}

void thread_pool_submit(struct thread_pool *workers, struct task *task)
{
    struct task_queue *queue;

    mutex_lock(&workers->mutex);
    queue = table_get(&workers->queues, task->key);
    if (!queue) {
        queue = xcalloc(1, sizeof(*queue));
        queue->key = task->key;
        list_init(&queue->tasks);
        list_init(&queue->link);
        table_put(&workers->queues, task->key, queue);
    }
    list_append(&queue->tasks, &task->link);
    requeue(workers, queue);
    wake_worker(workers);
    mutex_unlock(&workers->mutex);
}

bool thread_pool_withdraw(struct thread_pool *workers, struct task *task)
{
    bool waiting;

    mutex_lock(&workers->mutex);
    waiting = !list_is_empty(&task->link);
    if (waiting) {
        list_remove(&task->link);
        requeue(workers, table_get(&workers->queues, task->key));
    }
    mutex_unlock(&workers->mutex);
    return waiting;
}

void thread_pool_free(struct thread_pool *workers, int64_t deadline_ms)
{
    bool abandoned;

    mutex_lock(&workers->mutex);
    workers->closing = true;
    cond_broadcast(&workers->work);
    while (workers->threads > 0 &&
           cond_wait_until(&workers->thread_ended, &workers->mutex, deadline_ms))
        continue;
    abandoned = workers->abandoned = workers->threads > 0;
    mutex_unlock(&workers->mutex);
    if (!abandoned)
        destroy(workers);
}

#include "backend/transport/thread_pool.h"

#include <signal.h>

#include "util/clock.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/table.h"

#define THREADS_MAX 4096
#define STACK_BYTES (512 * KIB)
#define IDLE_MS (10 * SECOND_MS)

/* The tasks of one key. */
struct strand {
    uint64_t key;
    struct list tasks;
    struct list link; /* in the crew's `ready` while it has a task and may take a thread */
    size_t running;
};

struct crew {
    pthread_mutex_t mutex;
    pthread_cond_t work, thread_ended;
    struct table strands;
    struct list ready;
    size_t threads_per_key, threads, idle;
    bool summoned; /* a thread is on its way */
    bool closing, abandoned;
};

static void *serve(void *argument);

static void destroy(struct crew *crew)
{
    table_free(&crew->strands);
    pthread_cond_destroy(&crew->work);
    pthread_cond_destroy(&crew->thread_ended);
    pthread_mutex_destroy(&crew->mutex);
    free(crew);
}

static bool start_thread(struct crew *crew)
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
    started = pthread_create(&thread, &attributes, serve, crew) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    if (!started && crew->threads == 0) {
        log_error("cannot start a thread; raise the limit on processes");
        abort();
    }
    crew->threads += started;
    return started;
}

/* One thread is called at a time, and calls the next if work is left. So a burst of quick tasks
 * is done by a few threads, and only tasks that block get one each. */
static void summon(struct crew *crew)
{
    if (crew->summoned || list_is_empty(&crew->ready))
        return;
    if (crew->idle > 0) {
        crew->summoned = true;
        pthread_cond_signal(&crew->work);
    } else if (crew->threads < THREADS_MAX) {
        crew->summoned = start_thread(crew);
    }
}

/* Puts a strand that has changed where it belongs, which may be nowhere. */
static void file_strand(struct crew *crew, struct strand *strand)
{
    list_remove(&strand->link);
    if (list_is_empty(&strand->tasks) && strand->running == 0)
        free(table_remove(&crew->strands, strand->key));
    else if (!list_is_empty(&strand->tasks) && strand->running < crew->threads_per_key)
        list_append(&crew->ready, &strand->link);
}

static void run_next(struct crew *crew)
{
    struct strand *strand = CONTAINER_OF(crew->ready.next, struct strand, link);
    struct task *task = CONTAINER_OF(list_take_first(&strand->tasks), struct task, link);

    strand->running++;
    file_strand(crew, strand);
    summon(crew);
    pthread_mutex_unlock(&crew->mutex);
    task->run(task);
    pthread_mutex_lock(&crew->mutex);
    strand->running--;
    file_strand(crew, strand);
}

static void *serve(void *argument)
{
    struct crew *crew = argument;
    bool wanted = true, last;

    pthread_setname_np(pthread_self(), "disk");
    pthread_mutex_lock(&crew->mutex);
    for (;;) {
        crew->summoned = false;
        while (!list_is_empty(&crew->ready))
            run_next(crew);
        if (!wanted || crew->closing)
            break;
        crew->idle++;
        wanted = cond_wait_until(&crew->work, &crew->mutex, clock_ms() + IDLE_MS);
        crew->idle--;
    }
    last = --crew->threads == 0 && crew->abandoned;
    pthread_cond_signal(&crew->thread_ended);
    pthread_mutex_unlock(&crew->mutex);
    if (last)
        destroy(crew);
    return NULL;
}

struct crew *crew_new(size_t threads_per_key)
{
    struct crew *crew = xcalloc(1, sizeof(*crew));

    pthread_mutex_init(&crew->mutex, NULL);
    cond_init(&crew->work);
    cond_init(&crew->thread_ended);
    list_init(&crew->ready);
    crew->threads_per_key = threads_per_key;
    return crew;
}

void crew_submit(struct crew *crew, struct task *task)
{
    struct strand *strand;

    pthread_mutex_lock(&crew->mutex);
    strand = table_get(&crew->strands, task->key);
    if (!strand) {
        strand = xcalloc(1, sizeof(*strand));
        strand->key = task->key;
        list_init(&strand->tasks);
        list_init(&strand->link);
        table_put(&crew->strands, task->key, strand);
    }
    list_append(&strand->tasks, &task->link);
    file_strand(crew, strand);
    summon(crew);
    pthread_mutex_unlock(&crew->mutex);
}

bool crew_withdraw(struct crew *crew, struct task *task)
{
    bool waiting;

    pthread_mutex_lock(&crew->mutex);
    waiting = !list_is_empty(&task->link);
    if (waiting) {
        list_remove(&task->link);
        file_strand(crew, table_get(&crew->strands, task->key));
    }
    pthread_mutex_unlock(&crew->mutex);
    return waiting;
}

void crew_free(struct crew *crew, int64_t deadline_ms)
{
    bool abandoned;

    pthread_mutex_lock(&crew->mutex);
    crew->closing = true;
    pthread_cond_broadcast(&crew->work);
    while (crew->threads > 0 && cond_wait_until(&crew->thread_ended, &crew->mutex, deadline_ms))
        continue;
    abandoned = crew->abandoned = crew->threads > 0;
    pthread_mutex_unlock(&crew->mutex);
    if (!abandoned)
        destroy(crew);
}

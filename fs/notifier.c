#include "fs/notifier.h"

#include <pthread.h>
#include <string.h>

#include "util/clock.h"
#include "util/lock.h"
#include "util/mem.h"
#include "util/worker.h"

/* Beyond this it is cheaper to drop everything. */
#define QUEUE_MAX 65536

struct invalidation {
    uint64_t ino;
    char *name;
};

struct invalidations {
    struct invalidation *items;
    size_t count, capacity;
    bool everything;
};

struct notifier {
    struct fuse_session *session;
    struct files *files;
    struct worker *worker;

    struct mutex mutex;
    struct invalidations queue;
    uint64_t queued, passed_on; /* counts of changes */
    struct cond progress;
    int64_t name_cache_ms, names_expire_ms;

    atomic_bool stopped;
    pthread_rwlock_t sending; /* held shared while a notification is in the kernel */
};

static void notify(struct notifier *notifier, uint64_t ino, const char *name, uint64_t offset,
                   uint64_t length)
{
    pthread_rwlock_rdlock(&notifier->sending);
    if (!notifier->stopped && name)
        fuse_lowlevel_notify_inval_entry(notifier->session, ino, name, strlen(name));
    else if (!notifier->stopped)
        fuse_lowlevel_notify_inval_inode(notifier->session, ino, (off_t)offset, (off_t)length);
    pthread_rwlock_unlock(&notifier->sending);
}

void notifier_drop_pages(void *context, uint64_t ino, uint64_t offset, uint64_t length)
{
    notify(context, ino, NULL, offset, length);
}

void notifier_drop_name(void *context, uint64_t dir, const char *name)
{
    notify(context, dir, name, 0, 0);
}

static void drop_inode(void *context, uint64_t ino)
{
    notifier_drop_pages(context, ino, 0, 0);
}

void notifier_drop_all(struct notifier *notifier)
{
    drop_inode(notifier, META_ROOT);
    files_each_referenced(notifier->files, drop_inode, notifier);
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct notifier *notifier = context;
    struct invalidations changes;
    uint64_t queued;

    (void)stop;
    mutex_lock(&notifier->mutex);
    changes = notifier->queue;
    queued = notifier->queued;
    notifier->queue = (struct invalidations){ 0 };
    mutex_unlock(&notifier->mutex);
    for (size_t i = 0; i < changes.count; i++) {
        const struct invalidation *change = &changes.items[i];

        if (change->name)
            notifier_drop_name(notifier, change->ino, change->name);
        /* After a change of name too: a directory's pages hold its listing. */
        drop_inode(notifier, change->ino);
        free(change->name);
    }
    free(changes.items);
    if (changes.everything)
        notifier_drop_all(notifier);

    mutex_lock(&notifier->mutex);
    notifier->passed_on = queued;
    /* The kernel cannot be told to drop every name. */
    if (changes.everything)
        notifier->names_expire_ms = clock_ms() + notifier->name_cache_ms;
    cond_broadcast(&notifier->progress);
    mutex_unlock(&notifier->mutex);
    return WORKER_IDLE;
}

/* Waits a little, and returns whether to go on waiting. */
static bool wait_a_while(struct notifier *notifier, const struct cancel *cancel)
{
    cond_wait_until(&notifier->progress, &notifier->mutex, clock_ms() + CANCEL_POLL_MS);
    return !notifier->stopped && !cancelled(cancel);
}

void notifier_await(void *context, const struct cancel *cancel)
{
    struct notifier *notifier = context;

    mutex_lock(&notifier->mutex);
    for (uint64_t queued = notifier->queued; notifier->passed_on < queued;)
        if (!wait_a_while(notifier, cancel))
            break;
    for (int64_t expire_ms = notifier->names_expire_ms; clock_ms() < expire_ms;)
        if (!wait_a_while(notifier, cancel))
            break;
    mutex_unlock(&notifier->mutex);
}

void notifier_changed(void *context, uint64_t ino, const char *name)
{
    struct notifier *notifier = context;
    struct invalidations *queue = &notifier->queue;

    mutex_lock(&notifier->mutex);
    notifier->queued++;
    if (ino == 0 || queue->count == QUEUE_MAX) {
        queue->everything = true;
    } else {
        queue->items =
            xgrow(queue->items, &queue->capacity, queue->count + 1, sizeof(*queue->items));
        queue->items[queue->count++] = (struct invalidation){ ino, name ? xstrdup(name) : NULL };
    }
    mutex_unlock(&notifier->mutex);
    worker_wake(notifier->worker);
}

struct notifier *notifier_new(struct fuse_session *session, struct files *files,
                              int64_t name_cache_ms)
{
    struct notifier *notifier = xcalloc(1, sizeof(*notifier));

    notifier->session = session;
    notifier->files = files;
    mutex_init(&notifier->mutex, &system_os, RANK_LEAF);
    cond_init(&notifier->progress, &system_os);
    notifier->name_cache_ms = name_cache_ms;
    pthread_rwlock_init(&notifier->sending, NULL);
    notifier->worker = worker_start(&system_os, "notifier", step, notifier);
    return notifier;
}

void notifier_stop(struct notifier *notifier)
{
    notifier->stopped = true;
    pthread_rwlock_wrlock(&notifier->sending);
    pthread_rwlock_unlock(&notifier->sending);
}

void notifier_free(struct notifier *notifier)
{
    notifier_stop(notifier);
    worker_free(notifier->worker);
    for (size_t i = 0; i < notifier->queue.count; i++)
        free(notifier->queue.items[i].name);
    free(notifier->queue.items);
    pthread_rwlock_destroy(&notifier->sending);
    cond_destroy(&notifier->progress);
    mutex_destroy(&notifier->mutex);
    free(notifier);
}

#include "fs/notifier.h"

#include <pthread.h>
#include <string.h>

#include "meta/tree.h"
#include "util/mem.h"
#include "util/worker.h"

/* Beyond this it is cheaper to drop everything. */
#define QUEUE_MAX 65536

struct change {
    uint64_t ino;
    char *name;
};

struct changes {
    struct change *items;
    size_t count, capacity;
    bool everything;
};

struct notifier {
    struct fuse_session *session;
    struct references *references;
    struct worker *worker;

    pthread_mutex_t mutex;
    struct changes queue;

    atomic_bool stopped;
    pthread_rwlock_t telling; /* shared by those who are in the kernel */
};

static void tell(struct notifier *notifier, uint64_t ino, const char *name, uint64_t offset,
                 uint64_t length)
{
    pthread_rwlock_rdlock(&notifier->telling);
    if (!notifier->stopped && name)
        fuse_lowlevel_notify_inval_entry(notifier->session, ino, name, strlen(name));
    else if (!notifier->stopped)
        fuse_lowlevel_notify_inval_inode(notifier->session, ino, (off_t)offset, (off_t)length);
    pthread_rwlock_unlock(&notifier->telling);
}

void notifier_drop_pages(struct notifier *notifier, uint64_t ino, uint64_t offset, uint64_t length)
{
    tell(notifier, ino, NULL, offset, length);
}

static void drop_inode(void *context, uint64_t ino)
{
    notifier_drop_pages(context, ino, 0, 0);
}

void notifier_drop_all(struct notifier *notifier)
{
    drop_inode(notifier, META_ROOT);
    references_each(notifier->references, drop_inode, notifier);
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct notifier *notifier = context;
    struct changes changes;

    (void)stop;
    pthread_mutex_lock(&notifier->mutex);
    changes = notifier->queue;
    notifier->queue = (struct changes){ 0 };
    pthread_mutex_unlock(&notifier->mutex);
    for (size_t i = 0; i < changes.count; i++) {
        const struct change *change = &changes.items[i];

        if (change->name)
            tell(notifier, change->ino, change->name, 0, 0);
        /* After a change of name too: a directory's pages hold its listing. */
        drop_inode(notifier, change->ino);
        free(change->name);
    }
    free(changes.items);
    if (changes.everything)
        notifier_drop_all(notifier);
    return WORKER_IDLE;
}

void notifier_changed(void *context, uint64_t ino, const char *name)
{
    struct notifier *notifier = context;
    struct changes *queue = &notifier->queue;

    pthread_mutex_lock(&notifier->mutex);
    if (ino == 0 || queue->count == QUEUE_MAX) {
        queue->everything = true;
    } else {
        queue->items =
            xgrow(queue->items, &queue->capacity, queue->count + 1, sizeof(*queue->items));
        queue->items[queue->count++] = (struct change){ ino, name ? xstrdup(name) : NULL };
    }
    pthread_mutex_unlock(&notifier->mutex);
    worker_wake(notifier->worker);
}

struct notifier *notifier_new(struct fuse_session *session, struct references *references)
{
    struct notifier *notifier = xcalloc(1, sizeof(*notifier));

    notifier->session = session;
    notifier->references = references;
    pthread_mutex_init(&notifier->mutex, NULL);
    pthread_rwlock_init(&notifier->telling, NULL);
    notifier->worker = worker_start("notifier", step, notifier);
    return notifier;
}

void notifier_stop(struct notifier *notifier)
{
    notifier->stopped = true;
    pthread_rwlock_wrlock(&notifier->telling);
    pthread_rwlock_unlock(&notifier->telling);
}

void notifier_free(struct notifier *notifier)
{
    notifier_stop(notifier);
    worker_free(notifier->worker);
    for (size_t i = 0; i < notifier->queue.count; i++)
        free(notifier->queue.items[i].name);
    free(notifier->queue.items);
    pthread_rwlock_destroy(&notifier->telling);
    pthread_mutex_destroy(&notifier->mutex);
    free(notifier);
}

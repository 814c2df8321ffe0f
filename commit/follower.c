#include "commit/follower.h"

#include "commit/publisher.h"
#include "commit/replay.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/worker.h"

#define SAMPLE_NODES 3              /* asked at a time, since a head goes to all that are up */
#define FULL_LOOK_STEPS 2           /* between two looks at every node */
#define CHANGES_MAX_BYTES (4 * MIB) /* beyond which the watcher is told that all has changed */

struct follower {
    struct shared_state *shared;
    struct cluster *cluster;
    struct fence *fence;
    struct publisher *publisher;

    struct worker *worker;
    meta_changed_fn *changed;
    void *context;
    unsigned steps_to_wait;
};

static void remember_change(void *context, uint64_t ino, const char *name)
{
    struct buffer *changes = context;

    if (changes->size > CHANGES_MAX_BYTES)
        return;
    buffer_put_u64(changes, ino);
    buffer_put(changes, name ? name : "", name ? strlen(name) + 1 : 1);
}

static void tell_watcher(const struct follower *follower, const struct commit_replay *replay,
                         const struct buffer *changes)
{
    if (!follower->changed || !replay->replayed)
        return;
    if (replay->whole || changes->size > CHANGES_MAX_BYTES) {
        follower->changed(follower->context, 0, NULL);
        return;
    }
    for (size_t at = 0; at < changes->size;) {
        const char *name = (const char *)changes->data + at + sizeof(uint64_t);

        follower->changed(follower->context, load_le64(changes->data + at), *name ? name : NULL);
        at += sizeof(uint64_t) + strlen(name) + 1;
    }
}

static bool follow_sample(struct follower *follower, struct commit_replay *replay,
                          struct error *err)
{
    struct quorum_view view =
        quorum_open(follower->shared, follower->cluster, false, job_cancel(replay->job));
    bool sufficed;

    quorum_sample(&view, SAMPLE_NODES);
    quorum_list(&view);
    sufficed = replay_from_view(&view, replay, err);
    quorum_close(&view);
    return sufficed;
}

/* With `sample`, -EAGAIN means that every node must be asked. */
static int update(struct follower *follower, bool sample, const struct cancel *cancel,
                  struct error *err)
{
    struct buffer changes = { 0 };
    struct commit_replay replay = { follower->shared,
                                    follower->cluster,
                                    follower->fence,
                                    .job = &(struct job){ .cancel = cancel },
                                    .changed = remember_change,
                                    .context = &changes };
    int rc = fence_lock_commits(follower->fence, cancel, err);

    if (rc < 0)
        return rc;
    if (sample)
        rc = follow_sample(follower, &replay, err) ? 0 : -EAGAIN;
    else
        rc = replay_newest(&replay, err);
    if (rc == 0 || !sample)
        publisher_note_outcome(follower->publisher, rc, err);
    /* Under the lock, so that an update that finds nothing new knows the watcher to be told. */
    tell_watcher(follower, &replay, &changes);
    fence_unlock_commits(follower->fence);
    buffer_free(&changes);
    return rc;
}

int follower_update(struct follower *follower, const struct cancel *cancel, struct error *err)
{
    return follower->shared->follower
               ? update(follower, false, cancel, err ? err : &(struct error){ 0 })
               : 0;
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct follower *follower = context;
    struct error err;
    bool sufficed = update(follower, true, stop, &err) == 0;

    if (follower->steps_to_wait > 0) {
        follower->steps_to_wait--;
    } else if (!sufficed) {
        if (update(follower, false, stop, &err) < 0 && !cancelled(stop))
            log_warning("cannot follow the writer: %s", err.message);
        follower->steps_to_wait = FULL_LOOK_STEPS;
    }
    return follower->shared->settings.follow_interval_ms;
}

struct follower *follower_open(struct shared_state *shared, struct cluster *cluster,
                               struct fence *fence, struct publisher *publisher)
{
    struct follower *follower = xcalloc(1, sizeof(*follower));

    follower->shared = shared;
    follower->cluster = cluster;
    follower->fence = fence;
    follower->publisher = publisher;
    return follower;
}

void follower_watch(struct follower *follower, meta_changed_fn *changed, void *context)
{
    follower->changed = changed;
    follower->context = context;
}

void follower_start(struct follower *follower)
{
    if (follower->shared->follower)
        follower->worker = worker_start(follower->shared->os, "follow", step, follower);
}

void follower_stop(struct follower *follower)
{
    worker_stop(follower->worker);
}

void follower_close(struct follower *follower)
{
    if (follower)
        worker_free(follower->worker);
    free(follower);
}

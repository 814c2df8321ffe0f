#include "commit/follower.h"

#include "cluster/survey.h"
#include "commit/replay.h"
#include "commit/internal.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/worker.h"

#define SAMPLE_NODES 3              /* asked at a time, since a head goes to all that are up */
#define FULL_LOOK_STEPS 2           /* between two looks at every node */
#define CHANGES_MAX_BYTES (4 * MIB) /* beyond which the watcher is told that all has changed */

struct tracker {
    struct shared_state *shared;
    struct os *os;
    struct meta *meta;
    struct cluster *cluster;
    struct fence *fence;
    struct publisher *publisher;

    struct worker *worker;
    meta_changed_fn *changed;
    void *context;
    unsigned steps_to_wait;
    _Atomic int64_t looked_ms;  /* when the last look at every node began, */
    _Atomic int64_t current_ms; /* and the last that succeeded */
};

static void remember_change(void *context, uint64_t ino, const char *name)
{
    struct buffer *changes = context;

    if (changes->size > CHANGES_MAX_BYTES)
        return;
    buffer_put_u64(changes, ino);
    buffer_put(changes, name ? name : "", name ? strlen(name) + 1 : 1);
}

static void tell_watcher(const struct tracker *tracker, const struct following *following,
                         const struct buffer *changes)
{
    if (!tracker->changed || !following->replayed)
        return;
    if (following->whole || changes->size > CHANGES_MAX_BYTES) {
        tracker->changed(tracker->context, 0, NULL);
        return;
    }
    for (size_t at = 0; at < changes->size;) {
        const char *name = (const char *)changes->data + at + sizeof(uint64_t);

        tracker->changed(tracker->context, load_le64(changes->data + at), *name ? name : NULL);
        at += sizeof(uint64_t) + strlen(name) + 1;
    }
}

static bool follow_sample(struct tracker *tracker, struct following *following, struct error *err)
{
    struct board board = board_open(tracker->cluster, false, job_cancel(following->job));
    bool sufficed;

    board_sample(&board, SAMPLE_NODES);
    board_list(&board);
    sufficed = follow_board(tracker->publisher, &board, following, err);
    board_close(&board);
    return sufficed;
}

static int follow_all(struct tracker *tracker, struct following *following, struct error *err)
{
    int64_t began_ms = os_now_ms(tracker->os);
    int rc = follow_newest(tracker->publisher, following, err);

    if (rc == 0)
        tracker->current_ms = began_ms;
    tracker->looked_ms = began_ms;
    return rc;
}

/* With `sample`, -EAGAIN means that every node must be asked. */
static int update(struct tracker *tracker, bool sample, const struct cancel *cancel,
                  struct error *err)
{
    struct buffer changes = { 0 };
    struct following following = { .job = &(struct job){ .cancel = cancel },
                                   .changed = remember_change,
                                   .context = &changes };
    int rc = fence_take_turn(tracker->fence, cancel, err);

    if (rc < 0)
        return rc;
    if (sample)
        rc = follow_sample(tracker, &following, err) ? 0 : -EAGAIN;
    else
        rc = follow_all(tracker, &following, err);
    if (rc == 0 || !sample)
        publisher_note_outcome(tracker->publisher, rc, err);
    fence_end_turn(tracker->fence);
    tell_watcher(tracker, &following, &changes);
    buffer_free(&changes);
    return rc;
}

int tracker_update(struct tracker *tracker, const struct cancel *cancel, struct error *err)
{
    return tracker->shared->follower
               ? update(tracker, false, cancel, err ? err : &(struct error){ 0 })
               : 0;
}

/* Listings that end together share one look. A VOLUME that is being made keeps to its commit. */
static bool catch_up(void *context, int64_t since_ms, const struct cancel *cancel)
{
    struct tracker *tracker = context;

    if (!tracker->shared->follower || tracker->shared->unfinished)
        return true;
    if (tracker->looked_ms > since_ms)
        return tracker->current_ms > since_ms;
    return tracker_update(tracker, cancel, NULL) == 0;
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct tracker *tracker = context;
    struct error err;
    bool sufficed = update(tracker, true, stop, &err) == 0;

    if (tracker->steps_to_wait > 0) {
        tracker->steps_to_wait--;
    } else if (!sufficed) {
        if (update(tracker, false, stop, &err) < 0 && !cancelled(stop))
            log_warning("cannot follow the writer: %s", err.message);
        tracker->steps_to_wait = FULL_LOOK_STEPS;
    }
    return tracker->shared->settings.follow_interval_ms;
}

int tracker_open(struct shared_state *shared, struct cluster *cluster, struct fence *fence,
                 struct publisher *publisher, struct tracker **out,
                 struct error *err __attribute__((unused)))
{
    struct tracker *tracker = xcalloc(1, sizeof(*tracker));

    *out = tracker;
    tracker->shared = shared;
    tracker->os = shared->os;
    tracker->meta = shared->meta;
    tracker->cluster = cluster;
    tracker->fence = fence;
    tracker->publisher = publisher;
    survey_set_catch_up(cluster, catch_up, tracker);
    return 0;
}

void tracker_watch(struct tracker *tracker, meta_changed_fn *changed, void *context)
{
    tracker->changed = changed;
    tracker->context = context;
}

void tracker_start(struct tracker *tracker)
{
    if (tracker->shared->follower)
        tracker->worker = worker_start(tracker->os, "follow", step, tracker);
}

void tracker_stop(struct tracker *tracker)
{
    worker_stop(tracker->worker);
}

void tracker_close(struct tracker *tracker)
{
    if (tracker)
        worker_free(tracker->worker);
    free(tracker);
}

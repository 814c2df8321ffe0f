/* A user's write, and what it does when space is short.
 *
 * The staging area is full:  wait for uploads. Meanwhile the releaser's thread raises
 *                            EVENT_STAGING_FULL, and that commit lets the uploaded copies go.
 * The nodes are full:        raise EVENT_NODES_FULL. On this thread, objects then move out of
 *                            old groups, and the collector commits, deletes garbage and compacts.
 *
 * Both events come back into this folder, but neither can raise itself again. A commit only seals
 * and uploads. A compaction writes a temporary file of its own, never through staging_write(), and
 * staging_admit_copy() refuses it rather than free space, as staging_admit_move() does a move.
 * A write holds no lock while it waits, and
 * the lock ranks assert that neither a commit nor a collection ever starts within itself. */
#include "cluster/fence/fence.h"
#include "staging/append.h"
#include "staging/flush.h"
#include "staging/release.h"
#include "staging/space.h"
#include "staging/uploader.h"
#include "util/local_disk.h"
#include "util/units.h"

/* The recent figures err on the safe side: they count staged bytes as they are before compression,
 * and an upload under way twice. So before refusing, let both end and ask the nodes. */
static bool fits_after_uploads(struct staging *staging, uint64_t bytes, enum space_use use,
                               const struct cancel *cancel)
{
    if (space_on_nodes_now(staging, bytes, use, cancel))
        return true;
    uploader_wait_sealed(staging, &(struct job){ .cancel = cancel }, &(struct error){ 0 });
    return space_on_nodes_now(staging, bytes, use, cancel);
}

static int refuse(struct staging *staging, const struct cancel *cancel, struct error *err)
{
    struct meta_totals totals;

    if (cancelled(cancel))
        return error_set(err, -EINTR, "interrupted");
    if (meta_totals(staging->meta, &totals) == 0 && totals.snapshot_bytes > 0)
        return error_set(err, -ENOSPC,
                         "the nodes are full, and snapshots hold %s that the files no longer use; "
                         "delete snapshots, or add nodes",
                         units_size(totals.snapshot_bytes).text);
    return error_set(err, -ENOSPC, "the nodes are full; delete files, or add nodes");
}

int staging_admit_copy(struct staging *staging, uint64_t bytes, const struct cancel *cancel,
                       struct error *err)
{
    if (space_on_disk_bytes(staging) < bytes)
        return local_disk_error(err, ENOSPC, "stage data in", staging->shared->dir);
    space_invalidate(staging);
    if (space_on_nodes(staging, bytes, SPACE_FOR_COPY) ||
        fits_after_uploads(staging, bytes, SPACE_FOR_COPY, cancel))
        return 0;
    return refuse(staging, cancel, err);
}

static uint64_t live_bytes(struct staging *staging)
{
    struct meta_totals totals = { 0 };

    meta_totals(staging->meta, &totals);
    return totals.live_bytes;
}

/* The kernel goes on writing pages back after a refusal. Those must fail at once, unless files
 * have been deleted since, or the nodes have changed. */
static bool was_just_refused(struct staging *staging)
{
    uint64_t live = live_bytes(staging), version = cluster_version(staging->cluster);
    bool refused;

    mutex_lock(&staging->mutex);
    refused = staging->refused_ms && os_now_ms(staging->os) - staging->refused_ms < SECOND_MS &&
              live >= staging->refused_live_bytes && version == staging->refused_version;
    mutex_unlock(&staging->mutex);
    return refused;
}

static void note_refusal(struct staging *staging)
{
    uint64_t live = live_bytes(staging), version = cluster_version(staging->cluster);

    mutex_lock(&staging->mutex);
    staging->refused_ms = os_now_ms(staging->os);
    staging->refused_live_bytes = live;
    staging->refused_version = version;
    mutex_unlock(&staging->mutex);
}

static int make_space_on_nodes(struct staging *staging, size_t bytes, const struct cancel *cancel,
                               struct error *err)
{
    bool fits, freed = true;

    if (was_just_refused(staging))
        return refuse(staging, cancel, err);
    fits = fits_after_uploads(staging, bytes, SPACE_FOR_WRITE, cancel);
    while (!fits && freed) {
        freed = event_wait(&staging->shared->events, EVENT_NODES_FULL, cancel, err) == 0;
        fits = space_on_nodes_now(staging, bytes, SPACE_FOR_WRITE, cancel);
    }
    if (!fits && !cancelled(cancel))
        note_refusal(staging);
    return fits ? 0 : refuse(staging, cancel, err);
}

static bool will_leave(const struct staged *object)
{
    return object->state == STAGED_STORED || (object->state == STAGED_SEALED && !object->damaged);
}

static int wait_for_uploads(struct staging *staging, struct error *err)
{
    int64_t now_ms = os_now_ms(staging->os);
    int rc = 0;

    mutex_lock(&staging->mutex);
    if (staging->stalled_ms &&
        now_ms - staging->stalled_ms > staging->shared->settings.io_timeout_ms)
        rc = error_set(err, -ENOSPC, "the staging area is full and cannot drain: %s",
                       staging->stall.message);
    else
        cond_wait_until(&staging->changed, &staging->mutex, now_ms + CANCEL_POLL_MS / 4);
    mutex_unlock(&staging->mutex);
    return rc;
}

/* No commit will let a stale state directory's copies go. */
static int refuse_if_stale(struct staging *staging, struct error *err)
{
    return fence_known_stale(staging->fence, err) < 0 ? err->code = -EROFS : 0;
}

/* One step towards space in the staging area; an error once there is no hope of any. */
static int make_local_space(struct staging *staging, size_t bytes, const struct cancel *cancel,
                            struct error *err)
{
    struct staged_set leaving;
    bool fits, retired, stuck, any_open;
    int rc = 0;

    if (cancelled(cancel))
        return error_set(err, -EINTR, "interrupted");
    if (refuse_if_stale(staging, err) < 0)
        return -EROFS;
    /* Without the background threads, their work is done here. */
    if (!staging->shared->started) {
        uploader_step(staging, cancel);
        staging_maintain(staging, cancel);
        release_step(staging, cancel);
    }
    mutex_lock(&staging->append_lock);
    staged_drop_all_dead(staging);
    leaving = staged_hold_all(staging, will_leave);
    fits = !space_backlog_is_long(staging) && space_take_local(staging, bytes);
    retired = staging->bytes[STAGED_RETIRED] > 0;
    any_open = staging->bytes[STAGED_OPEN] > 0;
    stuck = !retired && leaving.count == 0;
    if (!fits && stuck)
        rc = append_seal_largest(staging, err);
    mutex_unlock(&staging->append_lock);
    staged_release_all(staging, &leaving);
    if (fits || rc < 0)
        return rc;
    if (stuck && !any_open)
        return error_set(err, -ENOSPC,
                         "the disk that holds %s is full, or damaged files fill the staging area; "
                         "free some space there, and run 'liquidfsck TARGET'",
                         staging->shared->dir);
    return retired ? staging_flush(staging, err) : wait_for_uploads(staging, err);
}

int staging_write(struct staging *staging, uint64_t ino, uint64_t offset, const void *data,
                  size_t bytes, struct timespec now, const struct cancel *cancel, struct error *err)
{
    struct append append = { data, bytes, offset, .ino = ino, .now = now };
    struct error ignored;
    int rc;

    err = err ? err : &ignored;
    if (!volume_is_writer(staging->shared))
        return error_set(err, -EROFS, "this volume is read-only");
    rc = refuse_if_stale(staging, err);
    if (rc < 0 || bytes == 0)
        return rc;
    if (!space_on_nodes(staging, bytes, SPACE_FOR_WRITE))
        rc = make_space_on_nodes(staging, bytes, cancel, err);
    while (rc == 0 && (rc = append_try(staging, &append, err)) == -EAGAIN)
        rc = make_local_space(staging, bytes, cancel, err);
    return rc;
}

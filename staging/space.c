/* Whether there is room for a write: on the nodes, in the area, and on the area's disk. */
#include <sys/statvfs.h>

#include "cluster/cluster.h"
#include "staging/internal.h"
#include "util/local_disk.h"
#include "util/worker.h"

#define ROOM_FRESH_MS 250
#define OBJECTS_AT_LEAST 16 /* to a cluster, so that room for one compaction costs little */
#define RECORD_BYTES 128    /* of a checkpoint, for each inode or object; generous */
#define LOG_BLOCKS 24       /* that heads and the log's small objects may take on each node */
#define DISK_BLOCK_BYTES (4 * KIB)
#define DISK_CREDIT_BYTES MIB /* written between two looks at the local disk */
#define COPY_BYTES_AT_LEAST (256 * KIB)
#define BACKLOG_BYTES (256 * MIB)

static struct room read_room(struct staging *staging, bool now)
{
    struct meta_totals totals = { 0 };
    struct space space;
    struct room room;
    uint32_t k;

    mutex_lock(&staging->mutex);
    room = staging->room;
    mutex_unlock(&staging->mutex);
    if (!now && room.read_ms && os_now_ms(staging->os) - room.read_ms < ROOM_FRESH_MS)
        return room;
    space = cluster_space(staging->cluster);
    k = cluster_code(staging->cluster).k;
    meta_totals(staging->meta, &totals);
    mutex_lock(&staging->mutex);
    staging->room.total_bytes = space.total_bytes;
    staging->room.free_bytes = space.free_bytes;
    staging->room.metadata_bytes =
        2 * RECORD_BYTES * (totals.inodes + totals.objects) + LOG_BLOCKS * DISK_BLOCK_BYTES * k;
    staging->room.read_ms = os_now_ms(staging->os);
    room = staging->room;
    mutex_unlock(&staging->mutex);
    return room;
}

static uint64_t object_bytes(const struct staging *staging, const struct room *room)
{
    return MIN((uint64_t)staging->shared->settings.object_bytes,
               MAX(room->total_bytes / OBJECTS_AT_LEAST, MIB));
}

uint64_t staging_object_bytes(struct staging *staging)
{
    struct room room = read_room(staging, false);

    return object_bytes(staging, &room);
}

/* What is left once all staged data, two checkpoints and, for a user, one compaction are stored. */
static uint64_t spare_bytes(struct staging *staging, const struct room *room, bool compacting)
{
    uint64_t needed_bytes;

    mutex_lock(&staging->mutex);
    needed_bytes = staging->bytes[STAGED_OPEN] + staging->bytes[STAGED_SEALED];
    mutex_unlock(&staging->mutex);
    needed_bytes += needed_bytes / 64; /* tags and padding */
    if (compacting)
        needed_bytes += room->metadata_bytes / 2;
    else
        needed_bytes += room->metadata_bytes + object_bytes(staging, room) * 65 / 64;
    return room->free_bytes - MIN(needed_bytes, room->free_bytes);
}

void staging_space(struct staging *staging, uint64_t *total_bytes, uint64_t *free_bytes)
{
    struct room room = read_room(staging, true);

    *total_bytes = room.total_bytes;
    *free_bytes = spare_bytes(staging, &room, false);
}

void room_forget(struct staging *staging)
{
    mutex_lock(&staging->mutex);
    staging->room.read_ms = 0;
    mutex_unlock(&staging->mutex);
}

static bool fits_after_asking(struct staging *staging, size_t bytes, bool compacting,
                              const struct cancel *cancel)
{
    struct room room;

    cluster_probe(staging->cluster, cancel);
    room = read_room(staging, true);
    return spare_bytes(staging, &room, compacting) >= bytes;
}

/* The first answer errs on the safe side: it counts staged bytes as they are before compression,
 * and an upload under way twice. So before refusing, let both end and ask the nodes. */
static bool fits_at_last(struct staging *staging, size_t bytes, bool compacting,
                         const struct cancel *cancel)
{
    struct error ignored;

    if (fits_after_asking(staging, bytes, compacting, cancel))
        return true;
    drain_sealed(staging, &(struct job){ .cancel = cancel }, &ignored);
    for (bool more = !compacting; !fits_after_asking(staging, bytes, compacting, cancel);) {
        if (!more)
            return false;
        more = event_wait(&staging->shared->events, EVENT_NODES_FULL, cancel, &ignored) == 0;
    }
    return true;
}

static int admit(struct staging *staging, size_t bytes, bool compacting,
                 const struct cancel *cancel, struct error *err)
{
    struct room room = read_room(staging, false);
    struct meta_totals totals = { 0 };
    bool just_refused;

    if (spare_bytes(staging, &room, compacting) >= bytes)
        return 0;
    /* The kernel goes on writing pages back after a refusal; those must fail at once. */
    meta_totals(staging->meta, &totals);
    just_refused = !compacting && room.refused_ms &&
                   os_now_ms(staging->os) - room.refused_ms < SECOND_MS &&
                   totals.live_bytes >= room.refused_live_bytes;
    if (!just_refused && fits_at_last(staging, bytes, compacting, cancel))
        return 0;
    if (cancelled(cancel))
        return error_set(err, -EINTR, "interrupted");
    if (!just_refused && !compacting) {
        meta_totals(staging->meta, &totals);
        mutex_lock(&staging->mutex);
        staging->room.refused_ms = os_now_ms(staging->os);
        staging->room.refused_live_bytes = totals.live_bytes;
        mutex_unlock(&staging->mutex);
    }
    return error_set(err, -ENOSPC, "the nodes are full; delete files, or add nodes");
}

int room_admit(struct staging *staging, size_t bytes, const struct cancel *cancel,
               struct error *err)
{
    return admit(staging, bytes, false, cancel, err);
}

/* What may still be written to the local disk, leaving room for the database and for a commit. */
static uint64_t disk_spare_bytes(const struct staging *staging)
{
    struct statvfs disk;
    uint64_t free_bytes, kept_bytes;

    if (os_statvfs(staging->os, staging->shared->dir, &disk) < 0 || disk.f_blocks == 0)
        return UINT64_MAX;
    free_bytes = disk.f_bavail * disk.f_frsize;
    kept_bytes = local_disk_kept_bytes(staging->shared->lock_fd);
    return free_bytes - MIN(kept_bytes, free_bytes);
}

uint64_t staging_copy_bytes(struct staging *staging)
{
    uint64_t local_bytes =
        MIN((uint64_t)staging->shared->settings.staging_bytes, disk_spare_bytes(staging));
    uint64_t full_bytes = staging_object_bytes(staging);

    local_bytes = MAX(local_bytes / 2, COPY_BYTES_AT_LEAST);
    return MIN(full_bytes, local_bytes);
}

int staging_admit_copy(struct staging *staging, uint64_t bytes, const struct cancel *cancel,
                       struct error *err)
{
    if (disk_spare_bytes(staging) < bytes)
        return local_disk_error(err, ENOSPC, "stage data in", staging->shared->dir);
    room_forget(staging);
    return admit(staging, bytes, true, cancel, err);
}

static uint64_t used_bytes(const struct staging *staging)
{
    uint64_t bytes = 0;

    for (enum staged_state state = 0; state < STAGED_STATES; state++)
        bytes += staging->bytes[state];
    return bytes;
}

/* Where the nodes take data about as fast as a disk, a long backlog gains nothing, and the kernel
 * would write it out while the uploads need the bandwidth.
 *
 * Elsewhere the backlog may take half of the room that is left. A commit frees no room until the
 * whole backlog is stored, so a writer that filled the area would stand still for all that time. */
bool room_is_far_ahead(struct staging *staging)
{
    uint64_t area_bytes = (uint64_t)staging->shared->settings.staging_bytes;
    uint64_t limit_bytes = UPLOADERS * (uint64_t)staging->shared->settings.object_bytes;
    uint64_t backlog_bytes = staging->bytes[STAGED_SEALED];
    bool ahead;

    mutex_lock(&staging->mutex);
    ahead = !staging->stalled_ms && staging->uploads > 0 &&
            (used_bytes(staging) + backlog_bytes > area_bytes ||
             (staging->uploads_are_fast && backlog_bytes > MAX(limit_bytes, BACKLOG_BYTES)));
    mutex_unlock(&staging->mutex);
    return ahead;
}

bool room_take(struct staging *staging, size_t bytes)
{
    uint64_t used = used_bytes(staging);
    bool full = used > 0 && used + bytes > (uint64_t)staging->shared->settings.staging_bytes;

    if (staging->disk_credit_bytes < bytes)
        staging->disk_credit_bytes = MIN(disk_spare_bytes(staging), bytes + DISK_CREDIT_BYTES);
    if (full || staging->disk_credit_bytes < bytes) {
        staging->commit_wanted = true;
        worker_wake(staging->committer);
        return false;
    }
    staging->disk_credit_bytes -= bytes;
    return true;
}

static bool can_drain(const struct staged *object)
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

int room_wait(struct staging *staging, size_t bytes, const struct cancel *cancel, struct error *err)
{
    struct staged_set draining;
    bool flush, hopeless;
    int rc = 0;

    if (cancelled(cancel))
        return error_set(err, -EINTR, "interrupted");
    if (!staging->shared->started) {
        drain_step(staging, cancel);
        staging_maintain(staging, cancel);
        release_step(staging, cancel);
    }
    mutex_lock(&staging->gate);
    drain_drop_dead(staging);
    draining = staged_hold_all(staging, can_drain);
    flush = staging->bytes[STAGED_GONE] > 0;
    if (!room_is_far_ahead(staging) && room_take(staging, bytes))
        rc = 1;
    hopeless = !flush && draining.count == 0 && staging->bytes[STAGED_OPEN] == 0;
    if (rc == 0 && !flush && draining.count == 0)
        rc = append_seal_largest(staging, err);
    mutex_unlock(&staging->gate);
    staged_release_all(staging, &draining);
    if (rc != 0)
        return MIN(rc, 0);
    if (hopeless)
        return error_set(err, -ENOSPC,
                         "the disk that holds %s is full, or damaged files fill the staging area; "
                         "free some space there, and run liquidfsck",
                         staging->shared->dir);
    return flush ? staging_flush(staging, err) : wait_for_uploads(staging, err);
}

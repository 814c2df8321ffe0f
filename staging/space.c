#include "staging/space.h"

#include <sys/statvfs.h>

#include "cluster/cluster.h"
#include "util/local_disk.h"
#include "util/worker.h"

#define FRESH_MS 250
#define OBJECTS_AT_LEAST 16 /* to a cluster, so that room for one compaction costs little */
#define RECORD_BYTES 128    /* of a checkpoint, for each inode, old row or object; generous */
#define LOG_BLOCKS 24       /* that heads and the log's small objects may take on each node */
#define DISK_BLOCK_BYTES (4 * KIB)
#define DISK_CREDIT_BYTES MIB /* written between two looks at the local disk */
#define COPY_BYTES_AT_LEAST (256 * KIB)
#define HEADROOM_SHARE                                                                             \
    32 /* of the capacity: with less room, old objects move ahead of the writes */
#define BACKLOG_BYTES (256 * MIB)

static struct node_space read_space(struct staging *staging)
{
    struct node_space space = { .nodes = cluster_space(staging->cluster) };
    struct meta_totals totals = { 0 };

    meta_totals(staging->meta, &totals);
    space.metadata_bytes = 2 * RECORD_BYTES * (totals.inodes + totals.old_rows + totals.objects) +
                           LOG_BLOCKS * DISK_BLOCK_BYTES * cluster_code(staging->cluster).k;
    space.read_ms = os_now_ms(staging->os);
    mutex_lock(&staging->mutex);
    staging->node_space = space;
    mutex_unlock(&staging->mutex);
    return space;
}

static struct node_space recent_space(struct staging *staging)
{
    struct node_space space;

    mutex_lock(&staging->mutex);
    space = staging->node_space;
    mutex_unlock(&staging->mutex);
    return space.read_ms && os_now_ms(staging->os) - space.read_ms < FRESH_MS ? space
                                                                              : read_space(staging);
}

void space_invalidate(struct staging *staging)
{
    mutex_lock(&staging->mutex);
    staging->node_space.read_ms = 0;
    mutex_unlock(&staging->mutex);
}

static uint64_t object_bytes(const struct staging *staging, const struct node_space *space)
{
    return MIN((uint64_t)staging->shared->settings.object_bytes,
               MAX(space->nodes.total_bytes / OBJECTS_AT_LEAST, MIB));
}

uint64_t staging_object_bytes(struct staging *staging)
{
    struct node_space space = recent_space(staging);

    return object_bytes(staging, &space);
}

static uint64_t with_tags(uint64_t bytes)
{
    return bytes + bytes / 64; /* and padding */
}

/* What is left of `bytes` once all staged data is stored, and `kept_bytes` are set aside. */
static uint64_t left_of(struct staging *staging, uint64_t bytes, uint64_t kept_bytes)
{
    mutex_lock(&staging->mutex);
    kept_bytes += with_tags(staging->bytes[STAGED_OPEN] + staging->bytes[STAGED_SEALED]);
    mutex_unlock(&staging->mutex);
    return bytes - MIN(kept_bytes, bytes);
}

/* Two checkpoints and one compaction. */
static uint64_t reserved_bytes(const struct staging *staging, const struct node_space *space)
{
    return space->metadata_bytes + with_tags(object_bytes(staging, space));
}

/* While a move would add room, writes leave enough for that too. */
static uint64_t room_for_writes(struct staging *staging, const struct node_space *space)
{
    uint64_t move_bytes = space->nodes.group_to_move ? space->nodes.largest_move_bytes : 0;

    return left_of(
        staging, space->nodes.room_bytes,
        MAX(reserved_bytes(staging, space), space->metadata_bytes + with_tags(move_bytes)));
}

static uint64_t free_for_writes(struct staging *staging, const struct node_space *space)
{
    return left_of(staging, space->nodes.free_bytes, reserved_bytes(staging, space));
}

static uint64_t spare_bytes(struct staging *staging, const struct node_space *space,
                            enum space_use use)
{
    if (use == SPACE_FOR_COPY)
        return left_of(staging, space->nodes.room_bytes, space->metadata_bytes / 2);
    return MIN(free_for_writes(staging, space), room_for_writes(staging, space));
}

void staging_space(struct staging *staging, uint64_t *total_bytes, uint64_t *free_bytes)
{
    struct node_space space = read_space(staging);

    *total_bytes = space.nodes.total_bytes;
    *free_bytes = free_for_writes(staging, &space);
}

uint64_t staging_reserved_bytes(struct staging *staging)
{
    struct node_space space = recent_space(staging);

    return reserved_bytes(staging, &space);
}

uint32_t staging_group_in_the_way(struct staging *staging)
{
    struct node_space space = read_space(staging);
    uint64_t wanted_bytes = MIN(MAX(space.nodes.total_bytes / HEADROOM_SHARE, 2 * MIB),
                                free_for_writes(staging, &space));

    return room_for_writes(staging, &space) < wanted_bytes ? space.nodes.group_to_move : 0;
}

int staging_admit_move(struct staging *staging, const struct meta_object *object, struct error *err)
{
    struct node_space space = read_space(staging);
    uint64_t bytes = object->packed_bytes;

    /* This move may take room, so it leaves enough for one that gives some. */
    if (space.nodes.group_to_move != 0 && space.nodes.group_to_move != object->group)
        bytes += space.nodes.largest_move_bytes;
    if (spare_bytes(staging, &space, SPACE_FOR_COPY) >= with_tags(bytes))
        return 0;
    return error_set(err, -ENOSPC,
                     "the nodes have no room for a copy of it; delete files, or add nodes");
}

bool space_on_nodes(struct staging *staging, uint64_t bytes, enum space_use use)
{
    struct node_space space = recent_space(staging);

    return spare_bytes(staging, &space, use) >= bytes;
}

bool space_on_nodes_now(struct staging *staging, uint64_t bytes, enum space_use use,
                        const struct cancel *cancel)
{
    struct node_space space;

    cluster_probe(staging->cluster, cancel);
    space = read_space(staging);
    return spare_bytes(staging, &space, use) >= bytes;
}

uint64_t space_on_disk_bytes(const struct staging *staging)
{
    struct statvfs disk;
    uint64_t free_bytes, kept_bytes;

    if (os_statvfs(staging->os, staging->shared->dir, &disk) < 0 || disk.f_blocks == 0)
        return UINT64_MAX;
    free_bytes = disk.f_bavail * disk.f_frsize;
    kept_bytes = local_disk_kept_bytes(staging->os, staging->shared->dir);
    return free_bytes - MIN(kept_bytes, free_bytes);
}

uint64_t staging_copy_bytes(struct staging *staging)
{
    uint64_t local_bytes =
        MIN((uint64_t)staging->shared->settings.staging_bytes, space_on_disk_bytes(staging));
    uint64_t full_bytes = staging_object_bytes(staging);

    local_bytes = MAX(local_bytes / 2, COPY_BYTES_AT_LEAST);
    return MIN(full_bytes, local_bytes);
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
bool space_backlog_is_long(struct staging *staging)
{
    uint64_t staging_bytes = (uint64_t)staging->shared->settings.staging_bytes;
    uint64_t limit_bytes = UPLOADERS * (uint64_t)staging->shared->settings.object_bytes;
    uint64_t backlog_bytes = staging->bytes[STAGED_SEALED];
    bool ahead;

    mutex_lock(&staging->mutex);
    ahead = !staging->stalled_ms && staging->uploads > 0 &&
            (used_bytes(staging) + backlog_bytes > staging_bytes ||
             (staging->uploads_are_fast && backlog_bytes > MAX(limit_bytes, BACKLOG_BYTES)));
    mutex_unlock(&staging->mutex);
    return ahead;
}

bool space_take_local(struct staging *staging, size_t bytes)
{
    uint64_t used = used_bytes(staging);
    bool full = used > 0 && used + bytes > (uint64_t)staging->shared->settings.staging_bytes;

    if (staging->disk_credit_bytes < bytes)
        staging->disk_credit_bytes = MIN(space_on_disk_bytes(staging), bytes + DISK_CREDIT_BYTES);
    if (full || staging->disk_credit_bytes < bytes) {
        staging->commit_wanted = true;
        worker_wake(staging->releaser);
        return false;
    }
    staging->disk_credit_bytes -= bytes;
    return true;
}

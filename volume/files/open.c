/* Opening and closing, and what concerns all files at once. */
#include "volume/files/open.h"

#include "cluster/fence/fence.h"
#include "commit/follower.h"
#include "meta/quotas.h"
#include "staging/staging.h"
#include "util/mem.h"
#include "volume/files/internal.h"

#define EXACT_REFERENCES 3000000 /* about 32 MiB */
#define STATFS_BLOCK_BYTES 4096

int files_check_writable(struct files *files, struct error *err)
{
    if (!volume_is_writer(files->shared))
        return error_set(err, -EROFS, "this volume is read-only");
    if (fence_known_stale(files->fence, err) == 0)
        return 0;
    if (err)
        err->code = -EROFS;
    return -EROFS;
}

int files_check_current(struct files *files, struct error *err)
{
    return fence_check_briefly(files->fence, err);
}

/* A failure leaves the inode to files_delete_orphans(), and the database reports it by itself. */
static void delete_orphan(void *context, uint64_t ino)
{
    struct files *files = context;

    if (files_check_writable(files, NULL) == 0)
        meta_inode_release(files->meta, ino);
}

int files_delete_orphans(struct files *files, struct error *err)
{
    if (files_check_writable(files, NULL) < 0)
        return 0;
    return files_explain(files, meta_inodes_release_all(files->meta), err);
}

static bool may_use_flags(struct meta *meta)
{
    struct features features;

    return meta_features(meta, &features, NULL) < 0 || features.has[FEATURE_FLAGS];
}

struct files *files_open(struct shared_state *shared, struct cluster *cluster, struct fence *fence,
                         struct staging *staging, struct publisher *publisher,
                         struct follower *follower)
{
    struct files *files = xmalloc(sizeof(*files));

    *files = (struct files){
        .shared = shared,
        .os = shared->os,
        .meta = shared->meta,
        .fence = fence,
        .staging = staging,
        .publisher = publisher,
        .follower = follower,
        .reader = file_reader_new(shared, cluster, staging),
        .references = references_new(shared->os, EXACT_REFERENCES, delete_orphan, files),
        .uses_flags = may_use_flags(shared->meta),
    };
    mutex_init(&files->lookup_mutex, shared->os, RANK_LOOKUP);
    return files;
}

void files_start(struct files *files)
{
    file_reader_start(files->reader);
}

void files_stop(struct files *files)
{
    file_reader_stop(files->reader);
}

void files_close(struct files *files)
{
    if (!files)
        return;
    mutex_destroy(&files->lookup_mutex);
    references_free(files->references);
    file_reader_free(files->reader);
    free(files);
}

void files_set_client(struct files *files, const struct files_client *client)
{
    files->client = *client;
    if (files_follow(files))
        follower_watch(files->follower, client->changed, client->context);
}

void files_invalidate(struct files *files, uint64_t ino, const char *name)
{
    if (files->client.changed)
        files->client.changed(files->client.context, ino, name);
}

int files_await_client(struct files *files, const struct cancel *cancel, struct error *err)
{
    if (files->client.await_dropped)
        files->client.await_dropped(files->client.context, cancel);
    return cancelled(cancel) ? error_set(err, -EINTR, "interrupted") : 0;
}

bool files_follow(const struct files *files)
{
    return files->shared->follower;
}

const char *files_state_dir(const struct files *files)
{
    return files->shared->dir;
}

int files_explain(struct files *files, int rc, struct error *err)
{
    if (rc == -EROFS && files_check_writable(files, err) < 0)
        return rc;
    return meta_explain(files->meta, rc, err);
}

struct statfs_limits {
    struct statvfs *out;
    bool has_bytes, has_inodes;
};

/* The nearest limit gives the size and the use. Any limit may leave less available. */
static int apply_quota(void *context, const struct quota *quota)
{
    uint64_t blocks = quota_room(quota->limit.bytes, quota->used.bytes) / STATFS_BLOCK_BYTES;
    uint64_t inodes = quota_room(quota->limit.inodes, quota->used.inodes);
    struct statfs_limits *limits = context;
    struct statvfs *out = limits->out;

    if (!limits->has_bytes && quota->limit.bytes != QUOTA_NO_LIMIT) {
        limits->has_bytes = true;
        out->f_blocks = div_round_up(quota->limit.bytes, STATFS_BLOCK_BYTES);
        out->f_bfree = out->f_blocks -
                       div_round_up(MIN(quota->used.bytes, quota->limit.bytes), STATFS_BLOCK_BYTES);
    }
    if (!limits->has_inodes && quota->limit.inodes != QUOTA_NO_LIMIT) {
        limits->has_inodes = true;
        out->f_files = quota->limit.inodes;
        out->f_ffree = out->f_favail = inodes;
    }
    out->f_bavail = MIN(out->f_bavail, blocks);
    return 0;
}

int files_statfs(struct files *files, uint64_t ino, struct statvfs *out)
{
    uint64_t total_bytes, free_bytes;
    struct meta_totals totals;
    int rc = meta_totals(files->meta, &totals);

    if (rc < 0)
        return rc;
    staging_space(files->staging, &total_bytes, &free_bytes);
    *out = (struct statvfs){ .f_bsize = STATFS_BLOCK_BYTES, .f_frsize = STATFS_BLOCK_BYTES };
    out->f_blocks = total_bytes / STATFS_BLOCK_BYTES;
    out->f_bavail = free_bytes / STATFS_BLOCK_BYTES;
    /* What is held back is neither used nor available, like a filesystem's blocks for root. */
    out->f_bfree =
        MIN(free_bytes + staging_reserved_bytes(files->staging), total_bytes) / STATFS_BLOCK_BYTES;
    /* Inodes are not limited, so suggest one for each free block. */
    out->f_ffree = out->f_favail = out->f_bavail;
    out->f_files = totals.inodes + out->f_ffree;
    out->f_namemax = META_NAME_MAX;
    return meta_quotas_over(files->meta, ino, apply_quota, &(struct statfs_limits){ .out = out });
}

struct cache_status files_cache_status(struct files *files)
{
    return file_reader_status(files->reader);
}

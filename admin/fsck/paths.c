#include "admin/fsck/paths.h"

#include "admin/subtree.h"
#include "cluster/cluster.h"
#include "repair/margin.h"
#include "staging/staging.h"
#include "util/hash.h"
#include "util/mem.h"
#include "util/text.h"

struct path_search {
    struct checker *checker;
    struct number_set suspects, damaged, lost; /* inodes */
    struct number_set readable, unreadable;    /* digests of ranges, which snapshots share */
    int64_t failing_ms; /* spent on reads that waited for silent nodes in vain */
};

static int discard(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    (void)context, (void)offset, (void)data, (void)bytes;
    return 0;
}

/* Whether too few fragments are left even with the silent nodes', or its only copy is corrupt. */
static bool is_lost(struct checker *checker, uint64_t id)
{
    const struct group_state *group = NULL;
    struct group_state *groups;
    struct meta_object record;
    struct slots missing;
    size_t count;
    bool lost;

    if (number_set_has(&checker->corrupt, id))
        return true;
    cluster_lock_membership(checker->cluster);
    groups = cluster_groups(checker->cluster, &count);
    if (meta_object_missing(checker->meta, id, &record, &missing) == 0 &&
        record.state == OBJECT_STORED)
        group = cluster_find_group(groups, count, record.group);
    cluster_unlock_membership(checker->cluster);
    lost = group && margin_of(group, &missing).lost;
    cluster_groups_free(groups, count);
    return lost;
}

/* Once silent nodes have cost one timeout, the remaining ranges are taken to be unreadable. */
static int try_range(struct path_search *search, const struct extent *extent)
{
    const uint64_t range[] = { extent->object, extent->object_offset, extent->length };
    uint64_t digest = hash64(range, sizeof(range), 0);
    struct checker *checker = search->checker;
    struct object_io io = volume_io(checker->shared, job_cancel(checker->job));
    int64_t started_ms = os_now_ms(checker->shared->os), took_ms;
    struct error err;
    int rc = -EIO;

    if (number_set_has(&search->readable, digest))
        return 0;
    if (search->failing_ms < io.timeout_ms && !number_set_has(&search->unreadable, digest))
        rc = staging_read_object(checker->staging, extent->object, extent->object_offset,
                                 extent->length, discard, NULL, &io, &err);
    if (rc == -ESTALE || rc == -EINTR)
        return rc == -EINTR ? rc : 0;
    number_set_add(rc == 0 ? &search->readable : &search->unreadable, digest);
    if (rc == 0)
        return 0;
    took_ms = os_now_ms(checker->shared->os) - started_ms;
    search->failing_ms += took_ms >= io.timeout_ms / 2 ? took_ms : 0;
    return -EIO;
}

static int try_extent(void *context, uint64_t ino, const struct extent *extent)
{
    struct path_search *search = context;
    struct checker *checker = search->checker;
    int rc;

    if (!number_set_has(&checker->broken, extent->object) || number_set_has(&search->damaged, ino))
        return 0;
    number_set_add(&search->suspects, ino);
    rc = try_range(search, extent);
    if (rc != -EIO)
        return rc;
    number_set_add(&search->damaged, ino);
    if (is_lost(checker, extent->object))
        number_set_add(&search->lost, ino);
    return 0;
}

static int add_user(void *context, uint64_t ino)
{
    number_set_add(context, ino);
    return 0;
}

static int try_users(struct path_search *search)
{
    struct checker *checker = search->checker;
    struct meta *meta = checker->meta;
    struct number_set users = { 0 };
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < checker->broken.count; i++) {
        rc = meta_object_users(meta, checker->broken.items[i], add_user, &users);
        rc = rc == -ENOENT ? 0 : rc;
    }
    for (size_t i = 0; rc == 0 && i < users.count; i++) {
        job_progress(checker->job, "finding the damaged files", i, users.count);
        rc = subtree_walk(meta, users.items[i], try_extent, search, job_cancel(checker->job));
    }
    number_set_free(&users);
    return rc;
}

static int add_path(void *paths, const char *path)
{
    buffer_put(paths, path, strlen(path) + 1);
    return 0;
}

int check_paths(struct checker *checker, struct error *err)
{
    struct meta *meta = checker->meta;
    struct path_search search = { .checker = checker };
    size_t spared;
    int rc;

    if (checker->broken.count == 0)
        return 0;
    rc = checker->root == META_ROOT
             ? try_users(&search)
             : subtree_walk(meta, checker->root, try_extent, &search, job_cancel(checker->job));
    for (size_t i = 0; rc == 0 && i < search.damaged.count; i++) {
        rc = meta_paths(meta, search.damaged.items[i], add_path, &checker->damaged_paths);
        if (rc == 0 && number_set_has(&search.lost, search.damaged.items[i]))
            rc = meta_paths(meta, search.damaged.items[i], add_path, &checker->lost_paths);
        rc = rc == -ENOENT ? 0 : rc;
    }
    spared = search.suspects.count - search.damaged.count;
    if (spared > 0)
        checker_report(
            checker, NOTICE, "exposed",
            "%zu file%s can still be read, but with little or no redundancy left; if repair cannot "
            "mend that, run 'liquidctl gc TARGET' once no damaged file is left",
            spared, plural(spared));
    number_set_free(&search.suspects);
    number_set_free(&search.damaged);
    number_set_free(&search.lost);
    number_set_free(&search.readable);
    number_set_free(&search.unreadable);
    return meta_explain(meta, rc, err);
}

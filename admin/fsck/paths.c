/* From broken objects to damaged files. The code is systematic, so a file in an object that cannot
 * be decoded may still lie wholly on nodes that are left; only reading it tells. */
#include <inttypes.h>

#include "admin/fsck/checker.h"
#include "staging/staging.h"
#include "util/clock.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"

struct path_search {
    struct inspection *inspection;
    struct number_set suspects, damaged, lost; /* inodes */
    int64_t failing_ms; /* spent on reads that waited for silent nodes in vain */
};

static int discard(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    (void)context, (void)offset, (void)data, (void)bytes;
    return 0;
}

/* Once silent nodes have cost one timeout, the remaining files are taken to be unreadable. */
static int try_extent(void *context, uint64_t ino, const struct extent *extent)
{
    struct path_search *search = context;
    struct volume *volume = search->inspection->volume;
    struct object_io io = volume_io(&volume->shared, job_cancel(search->inspection->job));
    int64_t started_ms = clock_ms(), took_ms;
    struct error err;
    int rc = -EIO;

    if (!number_set_has(&search->inspection->broken, extent->object) ||
        number_set_has(&search->damaged, ino))
        return 0;
    number_set_add(&search->suspects, ino);
    if (search->failing_ms < io.timeout_ms)
        rc = staging_read_object(volume->staging, extent->object, extent->object_offset,
                                 extent->length, discard, NULL, &io, &err);
    if (rc == 0 || rc == -ESTALE || rc == -EINTR)
        return rc == -EINTR ? rc : 0;
    took_ms = clock_ms() - started_ms;
    search->failing_ms += took_ms >= io.timeout_ms / 2 ? took_ms : 0;
    number_set_add(&search->damaged, ino);
    if (inspection_is_lost(search->inspection, extent->object))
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
    struct inspection *inspection = search->inspection;
    struct meta *meta = inspection->volume->shared.meta;
    struct number_set users = { 0 };
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < inspection->broken.count; i++) {
        rc = meta_object_users(meta, inspection->broken.items[i], add_user, &users);
        rc = rc == -ENOENT ? 0 : rc;
    }
    for (size_t i = 0; rc == 0 && i < users.count; i++) {
        job_progress(inspection->job, "finding the damaged files", i, users.count);
        rc = subtree_walk(meta, users.items[i], try_extent, search, job_cancel(inspection->job));
    }
    number_set_free(&users);
    return rc;
}

static int add_path(void *context, const char *path)
{
    char *escaped = text_escape(path, strlen(path));

    json_array_append_new(context, json_string(escaped));
    free(escaped);
    return 0;
}

int inspect_paths(struct inspection *inspection, struct error *err)
{
    struct meta *meta = inspection->volume->shared.meta;
    struct path_search search = { .inspection = inspection };
    size_t spared;
    int rc;

    if (inspection->broken.count == 0)
        return 0;
    rc = inspection->root == META_ROOT ? try_users(&search)
                                       : subtree_walk(meta, inspection->root, try_extent, &search,
                                                      job_cancel(inspection->job));
    for (size_t i = 0; rc == 0 && i < search.damaged.count; i++) {
        rc = meta_paths(meta, search.damaged.items[i], add_path, inspection->damaged_paths);
        if (rc == 0 && number_set_has(&search.lost, search.damaged.items[i]))
            rc = meta_paths(meta, search.damaged.items[i], add_path, inspection->lost_paths);
        rc = rc == -ENOENT ? 0 : rc;
    }
    spared = search.suspects.count - search.damaged.count;
    if (spared > 0)
        inspection_add(inspection, NOTICE, "exposed",
                       "%zu file%s can still be read, but with little or no redundancy left",
                       spared, plural(spared));
    number_set_free(&search.suspects);
    number_set_free(&search.damaged);
    number_set_free(&search.lost);
    return meta_explain(meta, rc, err);
}

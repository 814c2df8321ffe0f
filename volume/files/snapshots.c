#include "volume/files/snapshots.h"

#include "util/mem.h"
#include "volume/files/internal.h"

static void drop_name(struct files *files, uint64_t dir, const char *name)
{
    if (files->client.drop_name)
        files->client.drop_name(files->client.context, dir, name);
}

/* The client also remembers that a name does not exist. */
static void announce(struct files *files, const struct snapshot *snapshot)
{
    drop_name(files, META_SNAPSHOTS_DIR, snapshot->name);
    files_drop_cached(files, META_SNAPSHOTS_DIR, 0, 0);
}

int files_snapshot_create(struct files *files, struct snapshot *snapshot)
{
    struct meta_totals before = { 0 };
    int rc = files_check_writable(files, NULL);

    if (rc == 0)
        rc = meta_totals(files->meta, &before);
    if (rc == 0)
        rc = meta_snapshot_create(files->meta, snapshot);
    if (rc == 0 && before.snapshots == 0)
        drop_name(files, META_ROOT, META_SNAPSHOTS_NAME);
    if (rc == 0)
        announce(files, snapshot);
    return rc;
}

int files_snapshots_delete(struct files *files, const struct snapshot *snapshots, size_t count)
{
    uint64_t *ids = xcalloc(count, sizeof(*ids));
    int rc = files_check_writable(files, NULL);

    for (size_t i = 0; i < count; i++)
        ids[i] = snapshots[i].id;
    if (rc == 0)
        rc = meta_snapshots_delete(files->meta, ids, count);
    free(ids);
    if (rc < 0)
        return rc;
    for (size_t i = 0; i < count; i++)
        drop_name(files, META_SNAPSHOTS_DIR, snapshots[i].name);
    files_drop_cached(files, META_SNAPSHOTS_DIR, 0, 0);
    return 0;
}

static void note_restored(void *context, uint64_t ino, const char *name)
{
    struct files *files = context;
    struct inode inode;

    if (name) {
        drop_name(files, ino, name);
        return;
    }
    mutex_lock(&files->lookup_mutex);
    references_note_xattrs(files->references, ino);
    if (meta_inode_get(files->meta, ino, &inode) == 0 && inode.nlink == 0)
        references_orphan(files->references, ino);
    mutex_unlock(&files->lookup_mutex);
    files_drop_cached(files, ino, 0, 0);
}

int files_snapshot_restore(struct files *files, uint64_t id, struct snapshot *replaced)
{
    int rc = files_check_writable(files, NULL);

    if (rc == 0)
        rc = meta_snapshot_restore(files->meta, id, replaced, note_restored, files);
    if (rc == 0)
        announce(files, replaced);
    return rc;
}

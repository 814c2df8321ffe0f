#include "backend/node/keeper.h"

#include <fcntl.h>
#include <unistd.h>

#include "backend/node/versions.h"
#include "util/lock.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/table.h"
#include "util/worker.h"

#define SWEEPS_PER_PERIOD 24 /* each reads every directory, and so wakes every disk */

/* Each sweep counts anew the files that were kept before it began. */
struct kept_space {
    uint64_t counted_bytes, recounted_bytes;
    uint64_t recent_bytes; /* kept since then */
};

struct keeper {
    const char *root;
    int top;
    int64_t keep_ms;
    struct worker *sweeper;
    struct mutex mutex;  /* guards `spaces` */
    struct table spaces; /* struct kept_space, by disk */
};

struct expiry {
    struct keeper *keeper;
    const struct cancel *stop;
    int64_t began_ns, cutoff_ns;
    bool marked;
};

static void count_file(struct keeper *keeper, int dir, const struct stat *status, bool is_recent)
{
    uint64_t disk = transport_disk_of(dir);
    struct kept_space *space;

    mutex_lock(&keeper->mutex);
    space = table_get(&keeper->spaces, disk);
    if (!space)
        table_put(&keeper->spaces, disk, space = xcalloc(1, sizeof(*space)));
    *(is_recent ? &space->recent_bytes : &space->recounted_bytes) +=
        (uint64_t)status->st_blocks * S_BLKSIZE / MAX(status->st_nlink, 1);
    mutex_unlock(&keeper->mutex);
}

uint64_t keeper_bytes(struct keeper *keeper, uint64_t disk)
{
    const struct kept_space *space;
    uint64_t bytes;

    mutex_lock(&keeper->mutex);
    space = table_get(&keeper->spaces, disk);
    bytes = space ? space->counted_bytes + space->recent_bytes : 0;
    mutex_unlock(&keeper->mutex);
    return bytes;
}

static bool is_same_file(int a, int b)
{
    struct stat first, second;

    return fstat(a, &first) == 0 && fstat(b, &second) == 0 && first.st_dev == second.st_dev &&
           first.st_ino == second.st_ino;
}

/* Returns a descriptor. The directory may have been deleted while this waited for its lock. */
static int lock_parent(const struct keeper *keeper, const char *path, const char **name)
{
    int rc, again, parent = local_store_open_parent(keeper->root, path, name);

    if (parent < 0)
        return parent;
    rc = versions_lock(parent);
    again = rc < 0 ? rc : local_store_open_parent(keeper->root, path, name);
    rc = again < 0 ? again : is_same_file(parent, again) ? parent : -ENOENT;
    if (again >= 0)
        close(again);
    if (rc < 0)
        close(parent);
    return rc;
}

static int retire_file(struct keeper *keeper, int dir, const char *name, bool stay, int64_t now_ns)
{
    struct stat status;
    int rc = versions_retire_file(dir, name, stay, now_ns, &status);

    if (rc == 0)
        count_file(keeper, dir, &status, true);
    return rc;
}

/* The file's time is set here, or a client could backdate it by ending an upload late. */
static int replace(struct keeper *keeper, struct temp_file *temp, int dir, const char *name)
{
    int64_t now_ns = versions_now_ns();
    int rc = versions_stamp(temp->fd, now_ns);

    if (rc < 0)
        return rc;
    rc = retire_file(keeper, dir, name, true, now_ns);
    if (rc == -ENOENT && faccessat(dir, name, F_OK, AT_SYMLINK_NOFOLLOW) == 0)
        return rc;
    return rc < 0 && rc != -ENOENT ? rc : temp_file_place(temp, dir, name);
}

int keeper_commit(struct keeper *keeper, struct temp_file *temp)
{
    const char *name;
    int rc, parent;

    if (fdatasync(temp->fd) < 0)
        return error_code(-errno);
    parent = lock_parent(keeper, temp->path, &name);
    if (parent < 0)
        return parent;
    rc = replace(keeper, temp, parent, name);
    versions_unlock(parent);
    if (rc == 0)
        rc = temp_file_sync_name(temp, parent);
    close(parent);
    return rc;
}

int keeper_make_directory(struct keeper *keeper, const char *path)
{
    const char *name;
    int rc, parent = lock_parent(keeper, path, &name);

    if (parent < 0)
        return parent;
    rc = versions_make_directory(parent, name, versions_now_ns());
    close(parent);
    return rc;
}

int keeper_remove(struct keeper *keeper, const char *path, bool is_directory)
{
    const char *name;
    int rc, parent = lock_parent(keeper, path, &name);

    if (parent < 0)
        return parent;
    rc = is_directory ? versions_retire_directory(parent, name, versions_now_ns())
                      : retire_file(keeper, parent, name, false, versions_now_ns());
    close(parent);
    return rc;
}

static int sweep_directory(struct expiry *expiry, int parent, const char *name);

/* The mark comes first, so that no undelete counts on what is gone. A full disk must not stop
 * the one thing that frees it, so a failure to mark does not. */
static int expire(struct expiry *expiry, int kept, const struct version *version)
{
    int top = expiry->keeper->top;

    if (!expiry->marked && versions_mark(top, MARK_SINCE) < expiry->cutoff_ns)
        versions_set_mark(top, MARK_SINCE, expiry->cutoff_ns);
    expiry->marked = true;
    return unlinkat(kept, version->stored, 0) < 0 ? error_code(-errno) : 0;
}

/* It goes once it holds no version. An undelete can make an empty directory again. */
static void remove_hidden(int kept, const char *name)
{
    int parent = versions_open(kept, ".."), hidden = -1;

    if (parent >= 0 && versions_lock(parent) == 0)
        hidden = versions_open(kept, name);
    if (hidden >= 0) {
        unlinkat(hidden, KEPT_DIRECTORY "/" MARK_BORN, 0);
        unlinkat(hidden, KEPT_DIRECTORY, AT_REMOVEDIR);
        unlinkat(kept, name, AT_REMOVEDIR);
        close(hidden);
    }
    if (parent >= 0)
        close(parent);
}

static int sweep_kept_entry(void *context, int kept, const struct dirent *entry)
{
    struct expiry *expiry = context;
    struct version version;
    struct stat status;
    int rc = 0;

    if (cancelled(expiry->stop))
        return 0;
    if (strncmp(entry->d_name, HIDDEN_PREFIX, strlen(HIDDEN_PREFIX)) == 0) {
        rc = sweep_directory(expiry, kept, entry->d_name);
        remove_hidden(kept, entry->d_name);
    } else if (!version_parse(entry->d_name, &version)) {
        return 0;
    } else if (version.died_ns <= expiry->cutoff_ns) {
        rc = expire(expiry, kept, &version);
    } else if (version.died_ns < expiry->began_ns &&
               fstatat(kept, entry->d_name, &status, AT_SYMLINK_NOFOLLOW) == 0) {
        count_file(expiry->keeper, kept, &status, false);
    }
    return rc;
}

static int sweep_entry(void *context, int dir, const struct dirent *entry)
{
    struct expiry *expiry = context;
    int rc, kept;

    if (cancelled(expiry->stop))
        return 0;
    if (strcmp(entry->d_name, KEPT_DIRECTORY) != 0)
        return versions_is_subdirectory(dir, entry) ? sweep_directory(expiry, dir, entry->d_name)
                                                    : 0;
    kept = versions_open(dir, KEPT_DIRECTORY);
    if (kept < 0)
        return kept;
    rc = versions_each(kept, sweep_kept_entry, expiry);
    close(kept);
    return rc;
}

static int sweep_directory(struct expiry *expiry, int parent, const char *name)
{
    int rc, dir = versions_open(parent, name);

    if (dir < 0)
        return dir == -ENOENT ? 0 : dir;
    rc = versions_each(dir, sweep_entry, expiry);
    close(dir);
    return rc;
}

static void turn_counts(struct keeper *keeper, bool has_ended)
{
    struct kept_space *space;

    mutex_lock(&keeper->mutex);
    for (size_t at = 0; (space = table_next(&keeper->spaces, &at));) {
        if (has_ended)
            space->counted_bytes = space->recounted_bytes;
        else
            *space =
                (struct kept_space){ .counted_bytes = space->counted_bytes + space->recent_bytes };
    }
    mutex_unlock(&keeper->mutex);
}

static int64_t sweep(void *context, const struct cancel *stop)
{
    struct keeper *keeper = context;
    struct expiry expiry = { keeper, stop, .began_ns = versions_now_ns() };
    int rc;

    expiry.cutoff_ns = MAX(expiry.began_ns / MS_NS - keeper->keep_ms, 0) * MS_NS;
    turn_counts(keeper, false);
    rc = sweep_directory(&expiry, AT_FDCWD, keeper->root);
    turn_counts(keeper, true);
    if (rc < 0)
        log_error("cannot remove every expired file under %s: %s; check its disks and owners",
                  keeper->root, strerror(-rc));
    return MIN(MAX(keeper->keep_ms / SWEEPS_PER_PERIOD, SECOND_MS), DAY_MS);
}

int keeper_start(const char *root, int64_t keep_ms, struct keeper **out, struct error *err)
{
    int rc = 0, top = versions_open(AT_FDCWD, root);
    struct keeper *keeper;

    if (top < 0)
        return error_from_errno(err, -top, "cannot open %s", root);
    if (versions_mark(top, MARK_SINCE) == 0)
        rc = versions_set_mark(top, MARK_SINCE, versions_now_ns());
    if (rc < 0) {
        close(top);
        return error_from_errno(err, -rc, "--keep-deleted needs to write in %s", root);
    }
    *out = keeper = xcalloc(1, sizeof(*keeper));
    *keeper = (struct keeper){ .root = root, .top = top, .keep_ms = keep_ms };
    mutex_init(&keeper->mutex, &system_os, RANK_NODE_SERVER);
    keeper->sweeper = worker_start(&system_os, "expire", sweep, keeper);
    return 0;
}

void keeper_stop(struct keeper *keeper)
{
    struct kept_space *space;

    if (!keeper)
        return;
    worker_free(keeper->sweeper);
    for (size_t at = 0; (space = table_next(&keeper->spaces, &at));)
        free(space);
    table_free(&keeper->spaces);
    mutex_destroy(&keeper->mutex);
    close(keeper->top);
    free(keeper);
}

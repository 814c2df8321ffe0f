#include "backend/node/undelete.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "backend/node/versions.h"
#include "util/mem.h"
#include "util/table.h"
#include "util/text.h"
#include "util/units.h"

/* The work on one directory. */
struct rewind {
    int64_t time_ns;
    struct undelete_result *result;
    struct error *err; /* the first failure */
    const char *path;
    int dir;
    struct table in_place; /* by inode number: entries that are back already */
};

static int rewind_child(const struct rewind *parent, const char *name);

static int note_failure(const struct rewind *rewind, const char *name, int rc)
{
    char *path, *shown;

    if (rc >= 0 || rewind->err->code != 0)
        return rc;
    path = xasprintf("%s/%s", rewind->path, name);
    shown = text_printable(path, strlen(path));
    error_format_errno(rewind->err, -rc, "cannot undelete %s", shown);
    free(shown);
    free(path);
    return rc;
}

static bool was_present(const struct rewind *rewind, const struct dirent *entry,
                        struct version *version)
{
    return version_parse(entry->d_name, version) && version->born_ns <= rewind->time_ns &&
           rewind->time_ns < version->died_ns;
}

static int note_in_place(void *context, int kept, const struct dirent *entry)
{
    struct rewind *rewind = context;
    struct stat present, former;
    struct version version;

    if (was_present(rewind, entry, &version) &&
        fstatat(rewind->dir, version.name, &present, AT_SYMLINK_NOFOLLOW) == 0 &&
        fstatat(kept, version.stored, &former, AT_SYMLINK_NOFOLLOW) == 0 &&
        (version.is_directory ? S_ISDIR(present.st_mode) : present.st_ino == former.st_ino))
        table_put(&rewind->in_place, present.st_ino, rewind);
    return 0;
}

static int retire_if_later(void *context, int dir, const struct dirent *entry)
{
    struct rewind *rewind = context;
    const char *name = entry->d_name;
    struct stat status;
    int rc = 0;

    if (name[0] == '.')
        return 0;
    if (versions_is_subdirectory(dir, entry))
        rc = rewind_child(rewind, name);
    if (rc == 0 && fstatat(dir, name, &status, AT_SYMLINK_NOFOLLOW) < 0)
        rc = error_code(-errno);
    if (rc != 0 || table_get(&rewind->in_place, status.st_ino) ||
        versions_born_ns(dir, name, &status) <= rewind->time_ns)
        return note_failure(rewind, name, rc);
    if (S_ISDIR(status.st_mode)) {
        /* Older files are in it if a disk was mounted there, or they were copied in. */
        rc = versions_retire_directory(dir, name, versions_now_ns());
        rc = rc == -ENOTEMPTY ? 0 : rc;
    } else if (S_ISREG(status.st_mode)) {
        rc = versions_retire_file(dir, name, false, versions_now_ns(), &status);
        rewind->result->moved_aside += rc == 0;
    }
    return note_failure(rewind, name, rc);
}

static int restore(void *context, int kept, const struct dirent *entry)
{
    struct rewind *rewind = context;
    struct version version;
    int rc;

    (void)kept;
    if (!was_present(rewind, entry, &version))
        return 0;
    if (version.is_directory) {
        rc = versions_make_directory(rewind->dir, version.name, versions_now_ns());
        if (rc == 0)
            rc = rewind_child(rewind, version.name);
    } else {
        rc = versions_restore_file(rewind->dir, &version, versions_now_ns());
        rewind->result->restored += rc == 0;
    }
    return note_failure(rewind, version.name, rc == -EEXIST ? 0 : rc);
}

static int each_version(struct rewind *rewind, versions_entry_fn *visit)
{
    int rc, kept = versions_open(rewind->dir, KEPT_DIRECTORY);

    if (kept < 0)
        return kept == -ENOENT ? 0 : kept;
    rc = versions_each(kept, visit, rewind);
    if (rc == 0 && fsync(kept) < 0)
        rc = error_code(-errno);
    close(kept);
    return rc;
}

/* Takes rewind->dir. One failure does not keep the other entries from their turn. */
static int rewind_directory(struct rewind *rewind)
{
    int rc = rewind->dir < 0 ? rewind->dir : versions_lock(rewind->dir);

    if (rc == 0)
        rc = each_version(rewind, note_in_place);
    if (rc == 0) {
        int retired = versions_each(rewind->dir, retire_if_later, rewind);

        rc = each_version(rewind, restore);
        rc = retired < 0 ? retired : rc;
    }
    if (rc == 0 && fsync(rewind->dir) < 0)
        rc = error_code(-errno);
    if (rewind->dir >= 0)
        close(rewind->dir);
    table_free(&rewind->in_place);
    return note_failure(rewind, "", rc);
}

static int rewind_child(const struct rewind *parent, const char *name)
{
    char *path = xasprintf("%s/%s", parent->path, name);
    struct rewind child = { parent->time_ns, parent->result, parent->err, path,
                            .dir = versions_open(parent->dir, name) };
    int rc = rewind_directory(&child);

    free(path);
    return rc;
}

/* The mark of the nearest directory, at or above `path`, that a server has kept files in. */
static int64_t kept_since_ns(const char *path)
{
    char *above = xstrdup(path);
    int64_t since_ns = 0;

    for (char *end = above + strlen(above); end && since_ns == 0; end = strrchr(above, '/')) {
        int dir;

        *end = '\0';
        dir = versions_open(AT_FDCWD, above[0] ? above : "/");
        if (dir >= 0) {
            since_ns = versions_mark(dir, MARK_SINCE);
            close(dir);
        }
    }
    free(above);
    return since_ns;
}

/* Sets *found if the entry is, or has below it, a KEPT_DIRECTORY. */
static int find_kept(void *found, int dir, const struct dirent *entry)
{
    int child;

    if (strcmp(entry->d_name, KEPT_DIRECTORY) == 0)
        *(bool *)found = true;
    if (*(bool *)found || !versions_is_subdirectory(dir, entry))
        return 0;
    child = versions_open(dir, entry->d_name);
    if (child >= 0) {
        versions_each(child, find_kept, found);
        close(child);
    }
    return 0;
}

/* Where no server has kept anything, an undelete could only hide somebody's newer files. */
static int check_forced(const char *path, struct error *err)
{
    bool found = kept_since_ns(path) != 0;
    int dir = versions_open(AT_FDCWD, path);

    if (dir < 0)
        return error_from_errno(err, -dir, "cannot open %s", path);
    versions_each(dir, find_kept, &found);
    close(dir);
    return found ? 0
                 : error_set(err, -ENODATA,
                             "%s has no kept files, so there is nothing to undelete. Nothing was "
                             "changed. Name the directory that liquidnode serves",
                             path);
}

static int check_time(const char *path, int64_t time_ns, struct error *err)
{
    int64_t since_ns = kept_since_ns(path);

    if (since_ns == 0)
        return error_set(err, -ENODATA,
                         "%s was not served with --keep-deleted. Nothing was changed. Name the "
                         "directory that liquidnode serves; for a disk that was moved out of it, "
                         "add --force",
                         path);
    if (time_ns < since_ns)
        return error_set(err, -ERANGE,
                         "%s has kept only what was deleted since %s. Nothing was changed. Give a "
                         "later time, or add --force to get what is left of that one",
                         path, units_timestamp(since_ns / MS_NS + 999).text);
    return 0;
}

int undelete(const char *directory, int64_t wall_ms, bool force, struct undelete_result *out,
             struct error *err)
{
    char *path = realpath(directory, NULL);
    struct rewind top = { (wall_ms + 1) * MS_NS - 1, out, err, .path = directory };
    int rc;

    *out = (struct undelete_result){ 0 };
    if (!path)
        return error_from_errno(err, errno, "cannot open %s", directory);
    err->code = 0;
    rc = force ? check_forced(path, err) : check_time(path, top.time_ns, err);
    if (rc == 0) {
        top.dir = versions_open(AT_FDCWD, path);
        if (rewind_directory(&top) < 0)
            rc = error_suffix(err,
                              ". Nothing is lost: mend that, and run this again with --undelete %s",
                              units_timestamp(wall_ms).text);
    }
    free(path);
    return rc;
}

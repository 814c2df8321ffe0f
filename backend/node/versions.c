#include "backend/node/versions.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "backend/transport/protocol.h"

#define SECOND_NS (1000 * MS_NS)

/* With room to spare: the filesystem refuses a name that is too long. */
struct kept_path {
    char text[2 * NAME_MAX];
};

static int checked(int result)
{
    return result < 0 ? error_code(-errno) : 0;
}

static int64_t nanoseconds(struct timespec time)
{
    return MIN(MAX(time.tv_sec, 0), INT64_MAX / SECOND_NS - 1) * SECOND_NS + time.tv_nsec;
}

int64_t versions_now_ns(void)
{
    return nanoseconds(os_wall(&system_os));
}

static struct kept_path kept_path(const char *prefix, const char *name)
{
    struct kept_path path;

    snprintf(path.text, sizeof(path.text), KEPT_DIRECTORY "/%s%s", prefix, name);
    return path;
}

static struct kept_path version_path(const struct version *version)
{
    char prefix[48];

    snprintf(prefix, sizeof(prefix), "%" PRId64 "-%" PRId64 "-%c-", version->born_ns,
             version->died_ns, version->is_directory ? 'd' : 'f');
    return kept_path(prefix, version->name);
}

bool version_parse(const char *stored, struct version *out)
{
    const char *at = stored;
    uint64_t born, died;

    if (!protocol_number(&at, &born) || *at++ != '-' || !protocol_number(&at, &died) ||
        (strncmp(at, "-d-", 3) != 0 && strncmp(at, "-f-", 3) != 0))
        return false;
    *out = (struct version){ (int64_t)born, (int64_t)died, at[1] == 'd', at + 3, stored };
    return out->name[0] != '\0' && out->name[0] != '.';
}

int versions_open(int dir, const char *name)
{
    int fd = openat(dir, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);

    return fd >= 0 ? fd : errno == ENOTDIR || errno == ELOOP ? -ENOENT : checked(fd);
}

int versions_each(int dir, versions_entry_fn *visit, void *context)
{
    int rc = 0, fd = versions_open(dir, ".");
    DIR *listing = fd < 0 ? NULL : fdopendir(fd);
    const struct dirent *entry;

    if (!listing) {
        if (fd >= 0)
            close(fd);
        return fd < 0 ? fd : -ENOMEM;
    }
    for (errno = 0; (entry = readdir(listing)); errno = 0) {
        bool is_dots = strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0;
        int visited = is_dots ? 0 : visit(context, dir, entry);

        rc = rc < 0 ? rc : visited;
    }
    rc = rc < 0 ? rc : -errno;
    closedir(listing);
    return rc;
}

bool versions_is_subdirectory(int dir, const struct dirent *entry)
{
    struct stat status;

    if (entry->d_name[0] == '.' || (entry->d_type != DT_DIR && entry->d_type != DT_UNKNOWN))
        return false;
    /* Such as lost+found. */
    if (faccessat(dir, entry->d_name, R_OK | X_OK, AT_EACCESS) < 0 && errno == EACCES)
        return false;
    return fstatat(dir, entry->d_name, &status, AT_SYMLINK_NOFOLLOW) == 0 &&
           S_ISDIR(status.st_mode);
}

int versions_lock(int dir)
{
    return checked(flock(dir, LOCK_EX));
}

void versions_unlock(int dir)
{
    flock(dir, LOCK_UN);
}

/* What root makes while it undeletes must stay usable by the server's own user. */
static int inherit_owner(int dir, const char *path)
{
    struct stat status;

    if (geteuid() != 0 || fstat(dir, &status) < 0 || status.st_uid == 0)
        return 0;
    return checked(fchownat(dir, path, status.st_uid, status.st_gid, AT_SYMLINK_NOFOLLOW));
}

static int make_kept_directory(int dir)
{
    int rc = checked(mkdirat(dir, KEPT_DIRECTORY, 0777));

    if (rc == 0)
        rc = inherit_owner(dir, KEPT_DIRECTORY);
    if (rc == 0)
        rc = checked(fsync(dir));
    return rc == -EEXIST ? 0 : rc;
}

static int make_empty_file(int dir, const char *path)
{
    int fd, rc = make_kept_directory(dir);

    if (rc < 0)
        return rc;
    fd = openat(dir, path, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0666);
    if (fd < 0)
        return checked(fd);
    close(fd);
    return inherit_owner(dir, path);
}

/* Of `dir` itself if `path` is NULL. */
static int set_mtime(int dir, const char *path, int64_t time_ns)
{
    const struct timespec times[] = { { .tv_nsec = UTIME_OMIT },
                                      { time_ns / SECOND_NS, time_ns % SECOND_NS } };

    return checked(path ? utimensat(dir, path, times, AT_SYMLINK_NOFOLLOW) : futimens(dir, times));
}

int versions_stamp(int file, int64_t now_ns)
{
    return set_mtime(file, NULL, now_ns);
}

int64_t versions_mark(int dir, const char *mark)
{
    struct stat status;

    if (fstatat(dir, kept_path("", mark).text, &status, AT_SYMLINK_NOFOLLOW) < 0)
        return 0;
    return nanoseconds(status.st_mtim);
}

int versions_set_mark(int dir, const char *mark, int64_t time_ns)
{
    struct kept_path path = kept_path("", mark);
    int rc = make_empty_file(dir, path.text);

    return rc < 0 ? rc : set_mtime(dir, path.text, time_ns);
}

int64_t versions_born_ns(int dir, const char *name, const struct stat *status)
{
    int64_t born_ns;
    int child;

    if (!S_ISDIR(status->st_mode))
        return nanoseconds(status->st_mtim);
    child = versions_open(dir, name);
    if (child < 0)
        return 0;
    born_ns = versions_mark(child, MARK_BORN);
    close(child);
    return born_ns;
}

static bool exists(int dir, const char *path)
{
    return fstatat(dir, path, &(struct stat){ 0 }, AT_SYMLINK_NOFOLLOW) == 0;
}

static int sync_at(int dir, const char *name)
{
    int rc, fd = versions_open(dir, name);

    if (fd < 0)
        return fd;
    rc = checked(fsync(fd));
    close(fd);
    return rc;
}

int versions_retire_file(int dir, const char *name, bool stay, int64_t now_ns, struct stat *status)
{
    struct version version = { .died_ns = now_ns, .name = name };
    int rc = checked(fstatat(dir, name, status, AT_SYMLINK_NOFOLLOW));

    if (rc == 0)
        rc = S_ISDIR(status->st_mode) ? -ENOENT : make_kept_directory(dir);
    if (rc < 0)
        return rc;
    version.born_ns = versions_born_ns(dir, name, status);
    /* A coarse clock can give two versions the same times. */
    while (exists(dir, version_path(&version).text))
        version.died_ns++;
    if (!stay)
        return checked(renameat(dir, name, dir, version_path(&version).text));
    rc = checked(linkat(dir, name, dir, version_path(&version).text, 0));
    return rc < 0 ? rc : sync_at(dir, KEPT_DIRECTORY);
}

static int refuse_if_visible(void *context, int dir, const struct dirent *entry)
{
    (void)context;
    (void)dir;
    return entry->d_name[0] == '.' ? 0 : -ENOTEMPTY;
}

int versions_retire_directory(int dir, const char *name, int64_t now_ns)
{
    struct version version = { .died_ns = now_ns, .is_directory = true, .name = name };
    int rc, child = versions_open(dir, name);

    if (child < 0)
        return child;
    rc = versions_lock(child);
    if (rc == 0)
        rc = versions_each(child, refuse_if_visible, NULL);
    version.born_ns = versions_mark(child, MARK_BORN);
    if (rc == 0)
        rc = make_empty_file(dir, version_path(&version).text);
    if (rc == 0)
        rc = checked(renameat(dir, name, dir, kept_path(HIDDEN_PREFIX, name).text));
    close(child);
    return rc;
}

/* It is made hidden, so that it never has its name without its mark. */
int versions_make_directory(int dir, const char *name, int64_t now_ns)
{
    struct kept_path hidden = kept_path(HIDDEN_PREFIX, name);
    int child, rc = exists(dir, name) ? -EEXIST : make_kept_directory(dir);

    if (rc == 0 && !exists(dir, hidden.text)) {
        rc = checked(mkdirat(dir, hidden.text, 0777));
        rc = rc < 0 ? rc : inherit_owner(dir, hidden.text);
    }
    child = rc < 0 ? rc : versions_open(dir, hidden.text);
    if (child < 0)
        return child;
    rc = versions_set_mark(child, MARK_BORN, now_ns);
    if (rc == 0)
        rc = checked(renameat(dir, hidden.text, dir, name));
    if (rc == 0)
        rc = checked(fsync(child));
    close(child);
    return rc < 0 ? rc : checked(fsync(dir));
}

/* The former version stays as it is, since its name has its times. */
int versions_restore_file(int dir, const struct version *version, int64_t now_ns)
{
    struct kept_path path = kept_path("", version->stored);
    int rc = exists(dir, version->name) ? -EEXIST : set_mtime(dir, path.text, now_ns);

    return rc < 0 ? rc : checked(linkat(dir, path.text, dir, version->name, 0));
}

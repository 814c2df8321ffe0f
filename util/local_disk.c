#include "util/local_disk.h"

#include <fcntl.h>
#include <libgen.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "util/file.h"
#include "util/mem.h"

#define KEPT_MAX_BYTES (256 * MIB)

/* A command needs the database's write-ahead log, a staged file and a temporary one at once. */
#define INODES_NEEDED 3

/* A filesystem that makes inodes as it goes has none left only when it is full. */
static bool lacks_inodes(const struct statvfs *space)
{
    return space->f_files > 0 && space->f_favail < INODES_NEEDED && space->f_bavail > 0;
}

static int explain_denial(const char *path, int number, struct error *err)
{
    struct stat status;

    if (stat(path, &status) == 0 && status.st_uid != geteuid() && geteuid() != 0)
        return error_set(err, -number,
                         "permission denied: %s belongs to user %u; run this as that user, or as "
                         "root",
                         path, status.st_uid);
    return error_set(err, -number,
                     "permission denied on %s; correct its owner and mode, and see whether lsattr "
                     "shows it immutable",
                     path);
}

/* `path` exists. Returns 0 if neither the disk nor the permissions explain the errno value. */
static int explain(const char *path, int number, struct error *err)
{
    struct statvfs space;

    if (number == EROFS)
        return error_set(err, -number,
                         "the disk that holds %s is read-only; see in dmesg whether it is failing, "
                         "then remount it for writing",
                         path);
    if (number == ENOSPC && statvfs(path, &space) == 0 && lacks_inodes(&space))
        return error_set(err, -number,
                         "the disk that holds %s is out of inodes; delete other programs' files "
                         "there, or enlarge it",
                         path);
    if (number == ENOSPC)
        return error_set(err, -number,
                         "the disk that holds %s is full; delete other programs' files there, or "
                         "enlarge it",
                         path);
    if (number == EIO)
        return error_set(err, -number,
                         "the disk that holds %s gives I/O errors; see in dmesg why, then mend it "
                         "and mount it again",
                         path);
    if (number == EDQUOT)
        return error_set(err, -number, "the quota is used up on the disk that holds %s; raise it",
                         path);
    return number == EACCES || number == EPERM ? explain_denial(path, number, err) : 0;
}

int local_disk_check(struct os *os, const char *dir, uint64_t bytes, struct error *err)
{
    struct statvfs space;

    if (os_statvfs(os, dir, &space) < 0)
        return local_disk_error(err, errno, "use", dir);
    if (space.f_flag & ST_RDONLY)
        return explain(dir, EROFS, err);
    if (os_access(os, dir, W_OK | X_OK) < 0)
        return local_disk_error(err, errno, "write to", dir);
    if (lacks_inodes(&space) || (space.f_blocks > 0 && space.f_bavail * space.f_frsize < bytes))
        return explain(dir, ENOSPC, err);
    return 0;
}

int local_disk_check_file(struct os *os, const char *path, struct error *err)
{
    int fd = os_open(os, path, O_WRONLY | O_NONBLOCK), number = errno;
    char *copy;
    int rc;

    if (fd >= 0)
        os_close(os, fd);
    if (fd >= 0 || (number != EROFS && number != EIO))
        return 0;
    copy = xstrdup(path);
    rc = explain(dirname(copy), number, err);
    free(copy);
    return rc;
}

int local_disk_check_mounted(struct os *os, const char *dir, int fd, struct error *err)
{
    struct stat opened, named;

    if (os_fstat(os, fd, &opened) < 0)
        return error_from_errno(err, errno, "the disk that holds %s has failed", dir);
    if (os_stat(os, dir, &named) == 0 && named.st_dev == opened.st_dev &&
        named.st_ino == opened.st_ino)
        return 0;
    return error_set(err, -ENXIO,
                     "%s is no longer where it was; mount its disk again, or move it back", dir);
}

/* The path itself, or the nearest directory above it that can be seen; to be freed. */
static char *nearest_existing(const char *path)
{
    char *found = path_absolute(path), *slash;

    while (access(found, F_OK) < 0 && (slash = strrchr(found, '/')) && slash[1])
        slash[slash == found] = '\0';
    return found;
}

int local_disk_format(struct error *err, int number, const char *verb, const char *path)
{
    char *existing = nearest_existing(path);
    struct error why;
    int rc = explain(existing, number, &why);

    free(existing);
    if (rc == 0)
        return error_format_errno(err, number, "cannot %s %s", verb, path);
    return error_format(err, rc, "cannot %s %s: %s", verb, path, why.message);
}

uint64_t local_disk_kept_bytes(struct os *os, const char *dir)
{
    struct statvfs space;

    return os_statvfs(os, dir, &space) < 0
               ? 0
               : MIN(space.f_blocks * space.f_frsize / 4, KEPT_MAX_BYTES);
}

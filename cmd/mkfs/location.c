#include "cmd/mkfs/location.h"

#include <ctype.h>
#include <libgen.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "admin/control/channel.h"
#include "util/local_disk.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/units.h"

#define DIGITS "0123456789"

/* The database, its write-ahead log and one staged object, with the quarter that is kept free. */
#define SMALLEST_FILESYSTEM_BYTES (4 * MIB)

static bool differ_only_in_numbers(const char *a, const char *b)
{
    while (*a && *b) {
        size_t left = strspn(a, DIGITS), right = strspn(b, DIGITS);

        if ((left == 0 || right == 0) && *a != *b)
            return false;
        a += MAX(left, 1);
        b += MAX(right, 1);
    }
    return *a == *b;
}

/* As sdb follows sda. */
static bool has_next_letter(const char *a, const char *b)
{
    while (*a && *a == *b)
        a++, b++;
    return isalpha((unsigned char)*a) && *b == *a + 1 && strcmp(a + 1, b + 1) == 0;
}

static bool follows(const char *path, const struct address *node)
{
    return node->kind == ADDRESS_DIRECTORY && strcmp(path, node->location) != 0 &&
           (differ_only_in_numbers(path, node->location) || has_next_letter(path, node->location));
}

/* Whether the path is, or lies in, a mount point directly below `parent`. */
static bool is_on_a_disk_in(const char *parent, const char *path)
{
    size_t length = strlen(parent);
    struct stat above, below;
    char *top;
    bool mounted;

    if (strncmp(path, parent, length) != 0 || path[length] != '/')
        return false;
    top = xasprintf("%.*s", (int)(length + 1 + strcspn(path + length + 1, "/")), path);
    mounted = stat(parent, &above) == 0 && stat(top, &below) == 0 && above.st_dev != below.st_dev;
    free(top);
    return mounted;
}

/* Disks whose names form no series leave it open whether the VOLUME was forgotten. */
static void warn_of_whole_disk(const char *path, const struct address_list *nodes)
{
    char *copy = xstrdup(path), *parent = dirname(copy);
    bool alike = is_on_a_disk_in(parent, path);

    for (size_t i = 0; alike && i < nodes->count; i++)
        alike = is_on_a_disk_in(parent, nodes->items[i].location);
    if (alike)
        log_warning(
            "the disk at %s becomes the VOLUME, which holds only local state; it is not one "
            "of the nodes",
            path);
    free(copy);
}

int location_check_name(const char *dir, const struct address_list *nodes, struct error *err)
{
    struct address as_node;
    int rc = 0;

    if (nodes->count == 0 || address_parse(dir, &as_node, NULL) < 0)
        return 0;
    if (follows(as_node.location, nodes->items) &&
        (nodes->count == 1 || follows(nodes->items[0].location, &nodes->items[1])))
        rc = error_set(err, -EINVAL,
                       "%s is named like the nodes, but stands where the VOLUME does. Put a "
                       "directory for the volume's local state first, such as /var/lib/liquidfs/"
                       "NAME. If that is to be on this disk, name a directory inside it",
                       dir);
    else
        warn_of_whole_disk(as_node.location, nodes);
    address_free(&as_node);
    return rc;
}

int location_check_filesystem(const char *dir, struct error *err)
{
    int fd = channel_listen(dir);
    struct statvfs disk;

    if (fd >= 0)
        close(fd);
    channel_unlink(dir);
    if (fd < 0)
        return error_set(err, fd,
                         "a mount needs a socket in %s, and that filesystem takes none (%s); put "
                         "the VOLUME on a local one such as ext4, XFS, Btrfs or ZFS",
                         dir, strerror(-fd));
    if (statvfs(dir, &disk) == 0 && disk.f_blocks > 0 &&
        disk.f_blocks * disk.f_frsize < SMALLEST_FILESYSTEM_BYTES)
        return error_set(err, -ENOSPC,
                         "the filesystem of %s has only %s, and a mount needs at least %s; put the "
                         "VOLUME on a larger one",
                         dir, units_size(disk.f_blocks * disk.f_frsize).text,
                         units_size(SMALLEST_FILESYSTEM_BYTES).text);
    return 0;
}

static void note_content(void *used, const char *name)
{
    *(bool *)used |= strcmp(name, "lost+found") != 0;
}

int location_check_unused(const char *dir, struct error *err)
{
    char *copy = xstrdup(dir);
    bool used = false;
    int rc = 0;

    if (os_list(&system_os, dir, note_content, &used) < 0 &&
        (errno != ENOENT || access(dirname(copy), W_OK) < 0))
        rc = local_disk_error(err, errno, "create the volume", dir);
    else if (used)
        rc = error_set(err, -EEXIST,
                       "%s already exists and is not empty; name a new directory, or move it away",
                       dir);
    free(copy);
    return rc;
}

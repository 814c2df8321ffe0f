#include "backend/transport/drive.h"

#include <ctype.h>
#include <glob.h>
#include <limits.h>
#include <mntent.h>
#include <stdio.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "util/clock.h"
#include "util/file.h"
#include "util/mem.h"

#define KNOWN_MS (10 * SECOND_MS)
#define LAYERS_MAX 8       /* of partitions and mapped devices */
#define VPD_HEADER_BYTES 4 /* before the serial number in a SCSI device's page 0x80 */

/* Every probe asks, and thousands of nodes may share a filesystem. */
static struct known_drive {
    dev_t device;
    int64_t until_ms;
    struct drive drive;
} known_drives[251];

static pthread_mutex_t known_mutex = PTHREAD_MUTEX_INITIALIZER;

/* Drives pad these with spaces or NULs. Leaves `out` alone if it is already filled. */
static void read_attribute(const char *dir, const char *name, size_t skip, char *out,
                           size_t capacity)
{
    char *path = xasprintf("%s/%s", dir, name);
    struct buffer text = { 0 };

    if (!out[0] && file_read(path, 4 * KIB, &text, NULL) == 0) {
        while (skip < text.size && !isgraph(text.data[skip]))
            skip++;
        while (text.size > skip && !isgraph(text.data[text.size - 1]))
            text.size--;
        if (text.size > skip)
            snprintf(out, capacity, "%.*s", (int)(text.size - skip), (char *)text.data + skip);
    }
    buffer_free(&text);
    free(path);
}

/* The directory in sysfs of the one device that holds this one, to be freed; or NULL. */
static char *device_below(const char *dir)
{
    char *partition = xasprintf("%s/partition", dir), *slaves = xasprintf("%s/slaves/*", dir);
    char *below = NULL;
    glob_t found = { 0 };

    if (access(partition, F_OK) == 0)
        below = xasprintf("%s/..", dir);
    else if (glob(slaves, 0, NULL, &found) == 0 && found.gl_pathc == 1)
        below = xstrdup(found.gl_pathv[0]);
    globfree(&found);
    free(slaves);
    free(partition);
    return below;
}

/* Takes `dir`. */
static void read_hardware(char *dir, struct drive *drive)
{
    char *below;

    for (int layer = 0; layer < LAYERS_MAX && (below = device_below(dir)); layer++) {
        free(dir);
        dir = below;
    }
    read_attribute(dir, "device/model", 0, drive->model, sizeof(drive->model));
    read_attribute(dir, "device/serial", 0, drive->serial, sizeof(drive->serial));
    read_attribute(dir, "device/vpd_pg80", VPD_HEADER_BYTES, drive->serial, sizeof(drive->serial));
    read_attribute(dir, "serial", 0, drive->serial, sizeof(drive->serial));
    free(dir);
}

/* Fills in the mount point. Returns what is mounted there, to be freed; or NULL. */
static char *read_mount(int fd, struct drive *drive)
{
    char *link = xasprintf("/proc/self/fd/%d", fd), *path = realpath(link, NULL), *source = NULL;
    FILE *table = path ? setmntent("/proc/self/mounts", "re") : NULL;
    char line[2 * PATH_MAX];
    struct mntent entry;
    size_t longest = 0;

    while (table && getmntent_r(table, &entry, line, sizeof(line))) {
        if (!path_is_within(path, entry.mnt_dir) || strlen(entry.mnt_dir) < longest)
            continue;
        longest = strlen(entry.mnt_dir);
        snprintf(drive->path, sizeof(drive->path), "%s", entry.mnt_dir);
        free(source);
        source = xstrdup(entry.mnt_fsname);
    }
    if (table)
        endmntent(table);
    free(path);
    free(link);
    return source;
}

static struct drive examine(int fd, dev_t device)
{
    struct drive drive = { 0 };
    char *source = read_mount(fd, &drive);

    gethostname(drive.host, sizeof(drive.host) - 1);
    /* Btrfs gives its files a device number that no drive has. */
    if (major(device) != 0)
        read_hardware(xasprintf("/sys/dev/block/%u:%u", major(device), minor(device)), &drive);
    else if (source && path_is_within(source, "/dev"))
        read_hardware(xasprintf("/sys/class/block%s", strrchr(source, '/')), &drive);
    free(source);
    return drive;
}

struct drive drive_of(int fd)
{
    struct known_drive *slot, known;
    struct stat status;

    if (fstat(fd, &status) < 0)
        return (struct drive){ 0 };
    slot = &known_drives[status.st_dev % ARRAY_COUNT(known_drives)];
    pthread_mutex_lock(&known_mutex);
    known = *slot;
    pthread_mutex_unlock(&known_mutex);
    if (known.device == status.st_dev && clock_ms() < known.until_ms)
        return known.drive;
    known =
        (struct known_drive){ status.st_dev, clock_ms() + KNOWN_MS, examine(fd, status.st_dev) };
    pthread_mutex_lock(&known_mutex);
    *slot = known;
    pthread_mutex_unlock(&known_mutex);
    return known.drive;
}

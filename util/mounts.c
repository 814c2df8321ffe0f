#include "util/mounts.h"

#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <linux/openat2.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "util/file.h"
#include "util/mem.h"

/* The kernel writes some bytes as a backslash and three octal digits. Which ones depends on the
 * field and on its version, so getmntent(), which knows only four, will not do. */
static char *unescape(const char *field)
{
    char *text = xstrdup(field), *out = text;

    for (const char *in = field; *in; out++) {
        if (in[0] == '\\' && strspn(in + 1, "01234567") >= 3) {
            *out = (char)((in[1] - '0') << 6 | (in[2] - '0') << 3 | (in[3] - '0'));
            in += 4;
        } else {
            *out = *in++;
        }
    }
    *out = '\0';
    return text;
}

/* A line is: ID PARENT DEVICE ROOT DIR OPTIONS [TAG]... - TYPE SOURCE OPTIONS */
static bool parse_line(char *line, struct mount_entry *out)
{
    char *tail = strstr(line, " - "), *root = NULL, *dir = NULL, *type;

    if (!tail)
        return false;
    *tail = '\0';
    tail += strlen(" - ");
    for (int field = 0; field < 5; field++) {
        root = dir;
        dir = strsep(&line, " ");
    }
    type = strsep(&tail, " ");
    if (!root || !dir || !tail)
        return false;
    *out = (struct mount_entry){ .dir = unescape(dir), .root = unescape(root) };
    if (strcmp(type, "fuse." MOUNT_SUBTYPE) == 0)
        out->volume = unescape(strsep(&tail, " "));
    return true;
}

struct mount_table mounts_read(void)
{
    struct mount_table table = { 0 };
    FILE *file = fopen("/proc/self/mountinfo", "re");
    size_t capacity = 0, line_capacity = 0;
    char *line = NULL;

    while (file && getline(&line, &line_capacity, file) > 0) {
        table.entries = xgrow(table.entries, &capacity, table.count + 1, sizeof(*table.entries));
        table.count += parse_line(line, &table.entries[table.count]);
    }
    if (file)
        fclose(file);
    free(line);
    return table;
}

void mounts_free(struct mount_table *table)
{
    for (size_t i = 0; i < table->count; i++) {
        free(table->entries[i].dir);
        free(table->entries[i].root);
        free(table->entries[i].volume);
    }
    free(table->entries);
    *table = (struct mount_table){ 0 };
}

static char *resolve_parent(const char *path)
{
    char *for_dir = xstrdup(path), *for_name = xstrdup(path);
    char *parent = realpath(dirname(for_dir), NULL);
    char *resolved = parent ? xasprintf("%s/%s", parent[1] ? parent : "", basename(for_name))
                            : path_absolute(path);

    free(parent);
    free(for_name);
    free(for_dir);
    return resolved;
}

/* Without a final slash, realpath() asks nothing of what is mounted on the last name. */
char *mounts_resolve(const char *path)
{
    char *bare = xstrdup(path), *resolved;

    if (!bare[0])
        return bare;
    for (size_t length = strlen(bare); length > 1 && bare[length - 1] == '/';)
        bare[--length] = '\0';
    resolved = realpath(bare, NULL);
    if (!resolved)
        resolved = resolve_parent(bare);
    free(bare);
    return resolved;
}

/* The real path of `path`, or else of the nearest directory above it. Empty if that is unknown. */
static void resolve_cached(const char *path, char out[PATH_MAX])
{
    struct open_how how = { .flags = O_PATH | O_CLOEXEC, .resolve = RESOLVE_CACHED };
    char *rest = xstrdup(path), *slash, link[32];
    ssize_t length = -1;
    int fd;

    while ((fd = (int)syscall(SYS_openat2, AT_FDCWD, rest, &how, sizeof(how))) < 0 &&
           (slash = strrchr(rest, '/')))
        *slash = '\0';
    if (fd >= 0) {
        snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
        length = readlink(link, out, PATH_MAX - 1);
        close(fd);
    }
    out[MAX(length, 0)] = '\0';
    free(rest);
}

bool mounts_would_hide(const char *dir, const char *path)
{
    char real[PATH_MAX];

    resolve_cached(path, real);
    return path_is_within(path, dir) || (real[0] && path_is_within(real, dir));
}

/* fusermount3 prints its own reason. */
static int detach_as_user(const char *dir, bool lazy, struct error *err)
{
    const char *const argv[] = { "fusermount3", lazy ? "-uz" : "-u", "--", dir, NULL };
    int status = 0, number;
    pid_t pid;

    number = posix_spawnp(&pid, argv[0], NULL, NULL, (char *const *)argv, environ);
    if (number != 0)
        return error_from_errno(err, number, "cannot run fusermount3, from the package fuse3");
    if (waitpid(pid, &status, 0) < 0 || status != 0)
        return error_set(err, -EBUSY,
                         "%s stays mounted; end the programs that use it, or unmount it as root",
                         dir);
    return 0;
}

int mounts_detach(const char *dir, bool lazy, struct error *err)
{
    if (umount2(dir, UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)) == 0)
        return 0;
    if (errno == EPERM)
        return detach_as_user(dir, lazy, err);
    if (errno == EBUSY)
        return error_set(err, -EBUSY,
                         "%s is busy and stays mounted; end the programs that use it, which "
                         "'fuser -vm' lists",
                         dir);
    return error_from_errno(err, errno, "cannot unmount %s", dir);
}

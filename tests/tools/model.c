/* Makes the same random calls in two directories, and fails at the first difference in a result.
 * The trees are compared whole before and after.
 *
 * usage: model SEED STEPS REFERENCE SUBJECT [COMMAND]...
 *
 * The commands run in turn, evenly spaced, while files are open. */
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "meta/acl.h"
#include "util/file.h"
#include "util/hash.h"
#include "util/mem.h"
#include "util/rng.h"

#define HANDLES 6
#define DATA_MAX_BYTES (300 * KIB)
#define OFFSET_MAX_BYTES (2 * MIB)
#define ALIGNMENT 4096

/* Times that a step sets lie before this, and those that a filesystem stamps lie after it. */
#define RECENT_SECONDS 1000000000

struct side {
    const char *root;
    int handles[HANDLES];
    struct rng rng;     /* the same on both sides, so they draw the same arguments */
    struct buffer seen; /* what the step has observed, as text */
};

struct path {
    char text[PATH_MAX];
};

static _Alignas(ALIGNMENT) uint8_t data[DATA_MAX_BYTES];

static uint64_t draw(struct side *side, uint64_t limit)
{
    return rng_below(&side->rng, limit);
}

/* Small values are as likely as large ones, and so are multiples of a page. */
static size_t draw_size(struct side *side, uint64_t limit)
{
    uint64_t scale = limit >> 3 * draw(side, 4);
    uint64_t value = draw(side, scale);

    return draw(side, 4) == 0 ? value - value % ALIGNMENT : value;
}

static off_t draw_offset(struct side *side)
{
    return (off_t)draw_size(side, OFFSET_MAX_BYTES);
}

static size_t draw_data(struct side *side)
{
    size_t bytes = draw_size(side, DATA_MAX_BYTES);

    rng_fill(&side->rng, data, bytes);
    if (draw(side, 2) == 0) /* compressible */
        memset(data + bytes / 4, 'x', bytes / 2);
    return bytes;
}

static int draw_handle(struct side *side)
{
    return side->handles[draw(side, HANDLES)];
}

/* Files and directories mostly keep to their own names, so that most calls succeed. */
static struct path draw_path(struct side *side, bool directory)
{
    static const char *const directories[] = { "d", "e", "d/d", "d/e", "e/d", "d/d/e" };
    static const char *const files[] = { "a", "b", "A", "new\nline", "\xff\xfe", "it's \"%s\"" };
    const char *parent = directories[draw(side, ARRAY_COUNT(directories))];
    const char *name = files[draw(side, ARRAY_COUNT(files))];
    struct path path;

    if (directory == (draw(side, 16) > 0))
        name = NULL;
    else if (draw(side, 2) == 0)
        parent = ".";
    snprintf(path.text, sizeof(path.text), "%s/%s%s%s", side->root, parent, name ? "/" : "",
             name ? name : "");
    return path;
}

static struct path draw_any_path(struct side *side)
{
    return draw_path(side, draw(side, 4) == 0);
}

/* The owner keeps all rights, so that the test needs no privilege. */
static mode_t draw_mode(struct side *side)
{
    return (mode_t)draw(side, ALLPERMS + 1) | S_IRWXU;
}

static long see_bytes(struct side *side, const void *bytes, long count)
{
    if (count >= 0)
        buffer_printf(&side->seen, " bytes %016" PRIx64, hash64(bytes, (size_t)count, 0));
    return count;
}

static void see_status(struct side *side, const struct stat *status)
{
    buffer_printf(&side->seen, " mode %o owner %u:%u device %lx", status->st_mode, status->st_uid,
                  status->st_gid, (unsigned long)status->st_rdev);
    if (!S_ISDIR(status->st_mode))
        buffer_printf(&side->seen, " size %ld links %lu", (long)status->st_size,
                      (unsigned long)status->st_nlink);
    if (status->st_mtim.tv_sec < RECENT_SECONDS)
        buffer_printf(&side->seen, " mtime %ld.%09ld", (long)status->st_mtim.tv_sec,
                      status->st_mtim.tv_nsec);
}

static long do_open(struct side *side)
{
    static const int extras[] = { 0, 0, 0, 0, 0, O_TRUNC, O_APPEND, O_EXCL, O_DSYNC };
    int *handle = &side->handles[draw(side, HANDLES)];
    int flags = O_RDWR | O_CREAT | O_NONBLOCK | O_CLOEXEC | extras[draw(side, ARRAY_COUNT(extras))];
    struct path path = draw_path(side, false);
    struct stat status;
    int fd = open(path.text, flags, draw_mode(side));

    if (fd < 0)
        return -1;
    if (fstat(fd, &status) < 0 || !S_ISREG(status.st_mode))
        return close(fd);
    close(*handle);
    *handle = fd;
    return 0;
}

static long do_write(struct side *side)
{
    int fd = draw_handle(side);
    size_t bytes = draw_data(side);

    return draw(side, 2) ? write(fd, data, bytes) : pwrite(fd, data, bytes, draw_offset(side));
}

static long do_read(struct side *side)
{
    int fd = draw_handle(side);
    size_t bytes = draw_size(side, DATA_MAX_BYTES);

    if (draw(side, 2) == 0)
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    return see_bytes(side, data, pread(fd, data, bytes, draw_offset(side)));
}

/* The reference need not support O_DIRECT: the bytes must be the same without it. */
static long do_direct(struct side *side)
{
    int fd = draw_handle(side), flags = fcntl(fd, F_GETFL);
    size_t bytes = draw_data(side) / ALIGNMENT * ALIGNMENT;
    off_t offset = draw_offset(side) / ALIGNMENT * ALIGNMENT;
    long result;

    if (flags < 0)
        return -1;
    if (!(flags & O_APPEND))
        fcntl(fd, F_SETFL, flags | O_DIRECT);
    result = draw(side, 2) ? pwrite(fd, data, bytes, offset)
                           : see_bytes(side, data, pread(fd, data, bytes, offset));
    return fcntl(fd, F_SETFL, flags) < 0 ? -1 : result;
}

static long do_map(struct side *side)
{
    int fd = draw_handle(side);
    size_t bytes = draw_data(side), size, offset;
    struct stat status;
    uint8_t *map;

    if (fstat(fd, &status) < 0)
        return -1;
    size = (size_t)status.st_size;
    map = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (map == MAP_FAILED)
        return -1;
    offset = draw(side, size);
    bytes = MIN(bytes, size - offset);
    see_bytes(side, map + offset, (long)bytes);
    memcpy(map + offset, data, bytes);
    if (draw(side, 4) == 0 && msync(map, size, MS_SYNC) < 0)
        return -1;
    /* Filesystems differ in when a mapping stamps the file. */
    return munmap(map, size) < 0 ? -1 : futimens(fd, NULL);
}

static long do_truncate(struct side *side)
{
    int fd = draw_handle(side);

    return ftruncate(fd, draw_offset(side));
}

static long do_allocate(struct side *side)
{
    static const int modes[] = { 0, FALLOC_FL_KEEP_SIZE,
                                 FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE };
    int fd = draw_handle(side), mode = modes[draw(side, ARRAY_COUNT(modes))];
    off_t offset = draw_offset(side), length = draw_offset(side) / 4;

    /* They differ too in whether a call that changes nothing stamps it. */
    return fallocate(fd, mode, offset, length) < 0 ? -1 : futimens(fd, NULL);
}

static long do_copy(struct side *side)
{
    int from = draw_handle(side), to = draw_handle(side);
    off_t from_offset = draw_offset(side) / 4, to_offset = draw_offset(side);
    size_t bytes = draw_size(side, MIB), done = 0;
    ssize_t copied;

    while ((copied = copy_file_range(from, &from_offset, to, &to_offset, bytes - done, 0)) > 0)
        done += (size_t)copied;
    return copied < 0 ? -1 : (long)done;
}

static long do_fsync(struct side *side)
{
    return fsync(draw_handle(side));
}

static long do_fstat(struct side *side)
{
    struct stat status;

    if (fstat(draw_handle(side), &status) < 0)
        return -1;
    see_status(side, &status);
    return 0;
}

static long do_mkdir(struct side *side)
{
    struct path path = draw_path(side, true);

    return mkdir(path.text, draw_mode(side));
}

static long do_mkfifo(struct side *side)
{
    struct path path = draw_path(side, false);

    return mkfifo(path.text, draw_mode(side));
}

static long do_symlink(struct side *side)
{
    struct path path = draw_path(side, false);

    return symlink(draw(side, 2) ? "b" : "d/a", path.text);
}

static long do_link(struct side *side)
{
    struct path from = draw_path(side, false), to = draw_path(side, false);

    return link(from.text, to.text);
}

static long do_unlink(struct side *side)
{
    return unlink(draw_any_path(side).text);
}

static long do_rmdir(struct side *side)
{
    return rmdir(draw_path(side, true).text);
}

static long do_rename(struct side *side)
{
    static const unsigned flags[] = { 0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE };
    bool directory = draw(side, 4) == 0;
    struct path from = draw_path(side, directory), to = draw_path(side, directory);

    return renameat2(AT_FDCWD, from.text, AT_FDCWD, to.text, flags[draw(side, ARRAY_COUNT(flags))]);
}

static long do_chmod(struct side *side)
{
    struct path path = draw_any_path(side);

    return chmod(path.text, draw_mode(side));
}

static long do_chown(struct side *side)
{
    struct path path = draw_any_path(side);
    uid_t uid = (uid_t)draw(side, 3);

    return lchown(path.text, uid, (gid_t)draw(side, 3));
}

static long do_set_times(struct side *side)
{
    struct path path = draw_any_path(side);
    struct timespec times[2] = { { .tv_nsec = UTIME_OMIT } };

    times[1].tv_sec = (time_t)draw(side, 2 * (uint64_t)RECENT_SECONDS) - RECENT_SECONDS;
    times[1].tv_nsec = (long)draw(side, 1000000000);
    return utimensat(AT_FDCWD, path.text, times, AT_SYMLINK_NOFOLLOW);
}

static const char *const xattr_names[] = { "user.a", "user.\xff", ACL_ACCESS_NAME,
                                           ACL_DEFAULT_NAME };

static long do_set_xattr(struct side *side)
{
    struct path path = draw_any_path(side);
    const char *name = xattr_names[draw(side, 2)];
    size_t bytes = draw_data(side) % 600;

    return lsetxattr(path.text, name, data, bytes, (int)draw(side, 3));
}

static long do_remove_xattr(struct side *side)
{
    struct path path = draw_any_path(side);

    return lremovexattr(path.text, xattr_names[draw(side, ARRAY_COUNT(xattr_names))]);
}

static long do_set_acl(struct side *side)
{
    /* The owner, a user, the group, the mask and others. */
    static const uint32_t tags[] = { 0x01, 0x02, 0x04, 0x10, 0x20 };
    bool is_default = draw(side, 3) == 0, extended = draw(side, 3) > 0;
    struct path path = draw_path(side, is_default);
    struct buffer acl = { 0 };
    int result;

    buffer_put_u32(&acl, 2);
    for (size_t i = 0; i < ARRAY_COUNT(tags); i += extended ? 1 : 2) {
        buffer_put_u32(&acl, tags[i] | (i == 0 ? 7 : (uint32_t)draw(side, 8)) << 16);
        buffer_put_u32(&acl, i == 1 ? getuid() : UINT32_MAX);
    }
    result = setxattr(path.text, xattr_names[2 + is_default], acl.data, acl.size, 0);
    buffer_free(&acl);
    return result;
}

static void see_content(struct side *side, const char *path, size_t size)
{
    struct buffer content = { 0 };
    struct error err;

    if (file_read(path, size, &content, &err) < 0)
        errx(1, "%s", err.message);
    see_bytes(side, content.data, (long)content.size);
    buffer_free(&content);
}

static long see_file(struct side *side, const char *path, struct stat *status)
{
    if (lstat(path, status) < 0)
        return -1;
    see_status(side, status);
    for (size_t i = 0; i < ARRAY_COUNT(xattr_names); i++)
        see_bytes(side, data, lgetxattr(path, xattr_names[i], data, sizeof(data) / 8));
    if (S_ISLNK(status->st_mode))
        see_bytes(side, data, readlink(path, (char *)data, sizeof(data)));
    return 0;
}

static long do_stat(struct side *side)
{
    return see_file(side, draw_any_path(side).text, &(struct stat){ 0 });
}

/* Adds a line for each entry beneath `dir`, and checks the listing against the entries. */
static void see_tree(struct side *side, const char *dir)
{
    struct dirent **entries;
    int count = scandir(dir, &entries, NULL, alphasort);

    if (count < 0)
        err(1, "cannot list %s", dir);
    for (int i = 0; i < count; i++) {
        const char *name = entries[i]->d_name;
        char *path = xasprintf("%s/%s", dir, name);
        bool is_top = dir == side->root && name[0] == '.';
        struct stat status = { 0 };

        buffer_printf(&side->seen, "\n%s:", path + strlen(side->root));
        if (!is_top && see_file(side, path, &status) < 0)
            err(1, "cannot look at %s", path);
        if (!is_top &&
            (status.st_ino != entries[i]->d_ino || IFTODT(status.st_mode) != entries[i]->d_type))
            errx(1, "%s is not what its directory lists", path);
        if (entries[i]->d_type == DT_REG)
            see_content(side, path, (size_t)status.st_size);
        else if (entries[i]->d_type == DT_DIR && name[0] != '.')
            see_tree(side, path);
        free(path);
        free(entries[i]);
    }
    free(entries);
}

static long do_walk(struct side *side)
{
    see_tree(side, side->root);
    return 0;
}

static const struct operation {
    const char *name;
    long (*run)(struct side *side);
    unsigned weight;
} operations[] = {
    { "walk", do_walk, 1 },
    { "open", do_open, 40 },
    { "write", do_write, 80 },
    { "read", do_read, 50 },
    { "direct", do_direct, 15 },
    { "map", do_map, 12 },
    { "truncate", do_truncate, 12 },
    { "allocate", do_allocate, 15 },
    { "copy", do_copy, 25 },
    { "fsync", do_fsync, 2 },
    { "fstat", do_fstat, 15 },
    { "stat", do_stat, 30 },
    { "mkdir", do_mkdir, 20 },
    { "mkfifo", do_mkfifo, 2 },
    { "symlink", do_symlink, 4 },
    { "link", do_link, 12 },
    { "unlink", do_unlink, 20 },
    { "rmdir", do_rmdir, 8 },
    { "rename", do_rename, 30 },
    { "chmod", do_chmod, 10 },
    { "chown", do_chown, 8 },
    { "set times", do_set_times, 25 },
    { "set xattr", do_set_xattr, 12 },
    { "remove xattr", do_remove_xattr, 8 },
    { "set ACL", do_set_acl, 12 },
};

static const struct operation *draw_operation(struct rng *rng)
{
    uint64_t total = 0, left;
    size_t i;

    for (i = 0; i < ARRAY_COUNT(operations); i++)
        total += operations[i].weight;
    left = rng_below(rng, total);
    for (i = 0; left >= operations[i].weight; i++)
        left -= operations[i].weight;
    return &operations[i];
}

static void print_difference(const struct side *side, size_t at)
{
    const char *text = (const char *)side->seen.data;

    while (at > 0 && text[at - 1] != '\n')
        at--;
    warnx("%s: %.*s", side->root, (int)strcspn(text + at + 1, "\n") + 1, text + at);
}

/* Returns whether the call succeeded. */
static bool run_on_both(struct side sides[2], const struct operation *operation, uint64_t seed,
                        uint64_t step)
{
    long result = 0;
    size_t same = 0;

    for (struct side *side = sides; side < sides + 2; side++) {
        side->rng.state = hash64(&step, sizeof(step), seed);
        side->seen.size = 0;
        result = operation->run(side);
        buffer_printf(&side->seen, " gave %ld %s", result, result < 0 ? strerror(errno) : "");
    }
    while (sides[0].seen.data[same] && sides[0].seen.data[same] == sides[1].seen.data[same])
        same++;
    if (sides[0].seen.data[same] == sides[1].seen.data[same])
        return result >= 0;
    print_difference(&sides[0], same);
    print_difference(&sides[1], same);
    errx(1, "seed %" PRIu64 ", step %" PRIu64 ": '%s' differs", seed, step, operation->name);
}

int main(int argc, char **argv)
{
    struct side sides[2] = { 0 };
    uint64_t seed, steps, successes = 0, commands = (uint64_t)argc - 5, commands_run = 0;
    struct rng rng;

    if (argc < 5)
        errx(2, "usage: model SEED STEPS REFERENCE SUBJECT [COMMAND]...");
    rng.state = seed = strtoull(argv[1], NULL, 10);
    steps = strtoull(argv[2], NULL, 10);
    for (int i = 0; i < 2; i++) {
        sides[i].root = argv[3 + i];
        memset(sides[i].handles, -1, sizeof(sides[i].handles));
    }
    run_on_both(sides, &operations[0], seed, 0);
    for (uint64_t step = 1; step <= steps; step++) {
        successes += run_on_both(sides, draw_operation(&rng), seed, step);
        if (commands_run < commands && step >= steps * (commands_run + 1) / (commands + 1) &&
            system(argv[5 + commands_run++]) != 0)
            errx(1, "'%s' failed", argv[4 + commands_run]);
    }
    run_on_both(sides, &operations[0], seed, steps + 1);
    if (successes < steps / 3)
        errx(1, "only %" PRIu64 " calls succeeded, which proves little", successes);
    buffer_free(&sides[0].seen);
    buffer_free(&sides[1].seen);
    return 0;
}

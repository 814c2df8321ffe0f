/* crash-model DIR SEED [large]: a seeded workload in DIR, and a model of what a crash may leave of
 * it. With "large" there are few files, and every other write exceeds 16 MiB.
 *
 * It obeys lines on standard input, and answers each but "cut" with one line:
 *   run     starts the workload, and answers once it is under way
 *   cut     a crash is coming, so calls may fail from now on
 *   stop    ends the workload
 *   check   compares DIR with the model, which then goes on from what it found
 *
 * The model: the names are as they were at some instant since the last fsync, so a rename is
 * atomic. A file's size, and each of its bytes, are ones that it has had since its last fsync. */
#include <fcntl.h>
#include <poll.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/cli.h"
#include "util/file.h"
#include "util/mem.h"
#include "util/rng.h"

#define NAMES 24
#define VERSIONS_MAX 6
#define HISTORY_MAX 48
#define FILES_MAX (NAMES + HISTORY_MAX + 2)

struct workload {
    size_t names, versions, file_max_bytes;
    size_t long_write_min_bytes, long_write_max_bytes;
    unsigned long_write_one_in, warm_up_steps;
};

static const struct workload small_files = {
    .names = NAMES,
    .versions = VERSIONS_MAX,
    .file_max_bytes = 384 * KIB,
    .long_write_min_bytes = 1,
    .long_write_max_bytes = 200000,
    .long_write_one_in = 3,
    .warm_up_steps = 20,
};

static const struct workload large_files = {
    .names = 3,
    .versions = 3,
    .file_max_bytes = 24 * MIB,
    .long_write_min_bytes = 17 * MIB,
    .long_write_max_bytes = 20 * MIB,
    .long_write_one_in = 2,
    .warm_up_steps = 4,
};

struct file {
    ino_t ino; /* 0 while its creation is in doubt */
    struct buffer versions[VERSIONS_MAX];
    size_t count; /* 0 for an unused entry */
};

struct names {
    struct file *files[NAMES];
};

struct model {
    const char *dir;
    const struct workload *workload;
    struct rng rng;
    struct file files[FILES_MAX];
    struct names history[HISTORY_MAX];
    size_t history_count;
    uint64_t steps, fsyncs;
};

struct path {
    char text[4096];
};

static _Noreturn PRINTF_LIKE(1, 2) void fail(const char *format, ...)
{
    va_list args;

    va_start(args, format);
    fputs("crash-model: ", stderr);
    vfprintf(stderr, format, args);
    fputc('\n', stderr);
    va_end(args);
    _exit(EXIT_FAILURE);
}

/* Half of the names are in each of two directories; NAMES and NAMES + 1 are those. */
static struct path path_of(const struct model *model, size_t name)
{
    struct path path;

    if (name < NAMES)
        snprintf(path.text, sizeof(path.text), "%s/%zu/%zu", model->dir, name % 2, name);
    else
        snprintf(path.text, sizeof(path.text), "%s/%zu", model->dir, name % 2);
    return path;
}

static struct names *names_now(struct model *model)
{
    return &model->history[model->history_count - 1];
}

static struct names *names_next(struct model *model)
{
    model->history[model->history_count] = *names_now(model);
    return &model->history[model->history_count++];
}

static void keep_last_version(struct file *file)
{
    struct buffer last = file->versions[file->count - 1];

    file->versions[file->count - 1] = file->versions[0];
    file->versions[0] = last;
    file->count = 1;
}

static void keep_names(struct model *model, struct names kept)
{
    model->history[0] = kept;
    model->history_count = 1;
    for (struct file *file = model->files; file < model->files + FILES_MAX; file++) {
        size_t name = 0;

        while (name < NAMES && kept.files[name] != file)
            name++;
        if (name == NAMES)
            file->count = 0;
    }
}

static struct buffer *next_version(struct file *file, size_t size)
{
    const struct buffer *last = &file->versions[file->count - 1];
    struct buffer *next = &file->versions[file->count++];

    next->size = 0;
    memset(buffer_extend(next, size), 0, size);
    if (last->size > 0)
        memcpy(next->data, last->data, MIN(size, last->size));
    return next;
}

static bool sync_name(struct model *model, size_t name)
{
    int fd = open(path_of(model, name).text, O_RDONLY);
    bool synced = fd >= 0 && fsync(fd) == 0;

    if (fd >= 0)
        close(fd);
    if (synced && name < NAMES)
        keep_last_version(names_now(model)->files[name]);
    if (synced)
        keep_names(model, *names_now(model));
    model->fsyncs += synced;
    return synced;
}

/* Each step tells the model first: a call that fails may still have taken effect. */
static bool create(struct model *model, size_t name)
{
    struct file *file = model->files;
    struct stat status;
    int fd;

    while (file->count > 0)
        file++;
    file->ino = file->versions[0].size = 0;
    file->count = 1;
    names_next(model)->files[name] = file;
    fd = open(path_of(model, name).text, O_WRONLY | O_CREAT | O_EXCL, 0644);
    if (fd >= 0 && fstat(fd, &status) == 0)
        file->ino = status.st_ino;
    return fd >= 0 && close(fd) == 0 && file->ino != 0;
}

static size_t write_length(struct model *model)
{
    const struct workload *workload = model->workload;

    if (rng_below(&model->rng, workload->long_write_one_in) > 0)
        return 1 + rng_below(&model->rng, 6000);
    return workload->long_write_min_bytes +
           rng_below(&model->rng, workload->long_write_max_bytes - workload->long_write_min_bytes);
}

static bool write_some(struct model *model, size_t name, struct file *file)
{
    size_t size = file->versions[file->count - 1].size;
    size_t bytes = write_length(model);
    size_t offset = rng_below(&model->rng, 2) ? size : rng_below(&model->rng, size + 9000);
    uint8_t *data;
    bool written;
    int fd;

    offset = MIN(offset, model->workload->file_max_bytes - bytes);
    data = next_version(file, MAX(size, offset + bytes))->data + offset;
    /* Some of it compresses. */
    rng_fill(&model->rng, data, bytes);
    if (rng_below(&model->rng, 2))
        memset(data, data[0] | 1, bytes / 2);
    fd = open(path_of(model, name).text, O_WRONLY);
    written = fd >= 0 && pwrite_full(&system_os, fd, data, bytes, offset) == 0;
    return fd >= 0 && close(fd) == 0 && written;
}

static bool resize(struct model *model, size_t name, struct file *file)
{
    size_t size = rng_below(&model->rng, model->workload->file_max_bytes / 4);

    next_version(file, size);
    return truncate(path_of(model, name).text, (off_t)size) == 0;
}

static bool move_or_link(struct model *model, size_t name, struct file *file)
{
    size_t other = rng_below(&model->rng, model->workload->names);
    struct file *replaced = names_now(model)->files[other];
    struct names *next;

    if (replaced == file)
        return true;
    next = names_next(model);
    next->files[other] = file;
    if (!replaced && rng_below(&model->rng, 3) == 0)
        return link(path_of(model, name).text, path_of(model, other).text) == 0;
    next->files[name] = NULL;
    return rename(path_of(model, name).text, path_of(model, other).text) == 0;
}

static bool step(struct model *model)
{
    size_t name = rng_below(&model->rng, model->workload->names),
           choice = rng_below(&model->rng, 100);
    struct file *file = names_now(model)->files[name];

    model->steps++;
    if (model->history_count == HISTORY_MAX || choice < 3)
        return sync_name(model, NAMES + name % 2);
    if (!file)
        return create(model, name);
    if (file->count == model->workload->versions || choice < 18)
        return sync_name(model, name);
    if (choice < 76)
        return write_some(model, name, file);
    if (choice < 82)
        return resize(model, name, file);
    if (choice < 95)
        return move_or_link(model, name, file);
    names_next(model)->files[name] = NULL;
    return unlink(path_of(model, name).text) == 0;
}

static bool may_hold(const struct file *file, size_t offset, uint8_t byte)
{
    for (const struct buffer *version = file->versions; version < file->versions + file->count;
         version++)
        if (offset < version->size && byte == version->data[offset])
            return true;
    return false;
}

static void check_file(const char *path, struct file *file)
{
    size_t least = SIZE_MAX, most = 0;
    struct buffer found = { 0 };
    struct error err;

    if (file_read(path, GIB, &found, &err) < 0)
        fail("%s", err.message);
    for (size_t i = 0; i < file->count; i++) {
        least = MIN(least, file->versions[i].size);
        most = MAX(most, file->versions[i].size);
    }
    if (found.size < least || found.size > most)
        fail("%s has %zu bytes, not %zu to %zu", path, found.size, least, most);
    for (size_t at = 0; at < found.size; at++)
        if (!may_hold(file, at, found.data[at]))
            fail("%s has a wrong byte, %#x, at %zu", path, found.data[at], at);
    buffer_free(&file->versions[0]);
    file->versions[0] = found;
    file->count = 1;
}

/* A file whose creation is in doubt may have any number but that of another, such as the one that
 * had its name before. */
static bool may_be(const struct model *model, const struct file *file, ino_t ino)
{
    if (file->ino != 0)
        return file->ino == ino;
    for (const struct file *other = model->files; other < model->files + FILES_MAX; other++)
        if (other->count > 0 && other->ino == ino)
            return false;
    return true;
}

static bool names_match(const struct model *model, const struct names *names, const ino_t *inos)
{
    for (size_t name = 0; name < NAMES; name++) {
        const struct file *file = names->files[name];

        if (file ? inos[name] == 0 || !may_be(model, file, inos[name]) : inos[name] != 0)
            return false;
    }
    return true;
}

static void check(struct model *model)
{
    size_t instant = model->history_count;
    ino_t inos[NAMES];

    for (size_t name = 0; name < NAMES; name++) {
        struct stat status = { 0 };

        if (stat(path_of(model, name).text, &status) < 0 && errno != ENOENT)
            fail("cannot examine %s: %m", path_of(model, name).text);
        inos[name] = status.st_ino;
    }
    while (instant > 0 && !names_match(model, &model->history[instant - 1], inos))
        instant--;
    if (instant == 0)
        fail("the names are not those of any instant since the last fsync");
    keep_names(model, model->history[instant - 1]);
    for (size_t name = 0; name < NAMES; name++) {
        if (inos[name] == 0)
            continue;
        names_now(model)->files[name]->ino = inos[name];
        check_file(path_of(model, name).text, names_now(model)->files[name]);
        if (!sync_name(model, name))
            fail("cannot sync %s: %m", path_of(model, name).text);
    }
}

static bool has_command(void)
{
    return poll(&(struct pollfd){ .fd = STDIN_FILENO, .events = POLLIN }, 1, 0) > 0;
}

static bool next_command_is(const char *wanted, char *line, int capacity)
{
    if (!fgets(line, capacity, stdin))
        _exit(EXIT_SUCCESS);
    return strcmp(line, wanted) == 0;
}

static void run(struct model *model)
{
    bool working = true, cut = false;
    char line[16];

    for (unsigned steps = 1;; steps++) {
        int failure = 0;

        if (working && !step(model)) {
            failure = errno;
            working = false;
        }
        if (failure && !cut && !has_command())
            fail("step %ju failed before any cut: %s", (uintmax_t)model->steps, strerror(failure));
        if (steps == model->workload->warm_up_steps)
            puts("running");
        if (working && !has_command())
            continue;
        if (!next_command_is("cut\n", line, sizeof(line)))
            break;
        cut = true;
    }
    if (!working && !cut)
        fail("a step failed without a cut");
    puts("stopped");
}

int main(int argc, char **argv)
{
    static struct model model = { .history_count = 1, .workload = &small_files };
    char line[16];

    if (argc != 3 && (argc != 4 || strcmp(argv[3], "large") != 0)) {
        fputs("usage: crash-model DIR SEED [large]\n", stderr);
        return EXIT_USAGE;
    }
    model.dir = argv[1];
    if (argc == 4)
        model.workload = &large_files;
    model.rng.state = strtoull(argv[2], NULL, 0);
    setvbuf(stdin, NULL, _IONBF, 0);
    setvbuf(stdout, NULL, _IOLBF, 0);
    for (size_t name = NAMES; name < NAMES + 2; name++)
        if (mkdir(path_of(&model, name).text, 0755) < 0 || !sync_name(&model, name))
            fail("cannot make %s: %m", path_of(&model, name).text);
    for (;;) {
        if (next_command_is("run\n", line, sizeof(line))) {
            run(&model);
        } else if (strcmp(line, "check\n") == 0) {
            check(&model);
            printf("checked after %ju steps and %ju fsyncs\n", (uintmax_t)model.steps,
                   (uintmax_t)model.fsyncs);
        } else {
            fail("unexpected command %s", line);
        }
    }
}

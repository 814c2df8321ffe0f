/* File I/O for the benchmarks, on any filesystem. Every byte that is read is checked. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/cli.h"
#include "util/clock.h"
#include "util/file.h"
#include "util/mem.h"
#include "util/rng.h"
#include "util/units.h"

#define PAGE_BYTES (4 * KIB)
#define CALL_BYTES MIB
#define NOISE_BYTES (4 * MIB)
#define FOLDER_FILES 50

static const char usage[] =
    "usage: workload write FILE SIZE          write it in order, and fsync\n"
    "       workload read FILE SIZE           read it in order\n"
    "       workload poke FILE SIZE COUNT     read 4 KiB at random; print the median and p99 in "
    "us\n"
    "       workload hold FILE SIZE COUNT     open FILE.0 and on at once, and read SIZE from each\n"
    "       workload tree DIR SIZE COUNT      make files of 1 KiB to SIZE, 50 to a folder\n"
    "       workload fill DIR SIZE COUNT      make files in one directory\n"
    "       workload scan DIR SIZE COUNT      read them in the order of their making\n"
    "       workload pick DIR SIZE COUNT N    read N of them at random\n"
    "       workload fsync DIR SIZE COUNT     make them, with an fsync each\n";

struct task {
    const char *path;
    uint64_t bytes, count, sample;
};

/* Content is noise that repeats too seldom for a compressor to see, so that making and checking it
 * costs little. Each page starts with its own address, so none can pass for another. */
static uint8_t noise[NOISE_BYTES + CALL_BYTES];
static uint8_t received[CALL_BYTES];

static const uint8_t *content(uint64_t address, size_t bytes)
{
    uint8_t *start = noise + address % NOISE_BYTES;

    for (uint64_t at = 0; at < bytes; at += PAGE_BYTES)
        memcpy(start + at, &(uint64_t){ address + at }, sizeof(address));
    return start;
}

static void make_noise(void)
{
    rng_fill(&(struct rng){ 1 }, noise, sizeof(noise));
}

/* A file holds the content from `base` on. */
struct file {
    char path[PATH_MAX];
    uint64_t base;
    int fd;
};

static void open_file(struct file *file, int flags)
{
    file->fd = open(file->path, flags | O_CLOEXEC, 0644);
    if (file->fd < 0)
        err(EXIT_FAILURE, "cannot open %s", file->path);
}

static void close_file(const struct file *file)
{
    if (close(file->fd) < 0)
        err(EXIT_FAILURE, "cannot close %s", file->path);
}

static void check_range(const struct file *file, uint64_t offset, uint64_t bytes)
{
    for (uint64_t at = offset, end = offset + bytes; at < end; at += CALL_BYTES) {
        size_t step = MIN(CALL_BYTES, end - at);
        int rc = pread_full(&system_os, file->fd, received, step, at);

        if (rc < 0)
            errx(EXIT_FAILURE, "cannot read %s: %s", file->path, strerror(-rc));
        if (memcmp(received, content(file->base + at, step), step) != 0)
            errx(EXIT_FAILURE, "%s has wrong bytes after offset %" PRIu64, file->path, at);
    }
}

static void check_file(struct file *file, uint64_t bytes)
{
    open_file(file, O_RDONLY);
    check_range(file, 0, bytes);
    if (pread(file->fd, received, 1, (off_t)bytes) != 0)
        errx(EXIT_FAILURE, "%s does not end after %" PRIu64 " bytes", file->path, bytes);
    close_file(file);
}

static void write_file(struct file *file, uint64_t bytes, bool durable)
{
    open_file(file, O_WRONLY | O_CREAT | O_EXCL);
    for (uint64_t at = 0; at < bytes; at += CALL_BYTES) {
        size_t step = MIN(CALL_BYTES, bytes - at);
        int rc = pwrite_full(&system_os, file->fd, content(file->base + at, step), step, at);

        if (rc < 0)
            errx(EXIT_FAILURE, "cannot write %s: %s", file->path, strerror(-rc));
    }
    if (durable && fsync(file->fd) < 0)
        err(EXIT_FAILURE, "cannot fsync %s", file->path);
    close_file(file);
}

static void make_dir(const char *path)
{
    if (mkdir(path, 0755) < 0)
        err(EXIT_FAILURE, "cannot make %s", path);
}

static PRINTF_LIKE(3, 4) void name_file(struct file *file, uint64_t base, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(file->path, sizeof(file->path), format, arguments);
    va_end(arguments);
    file->base = base;
}

/* The names are scattered, since names in order would flatter an index. */
static void name_member(struct file *file, const struct task *task, uint64_t number)
{
    name_file(file, number * round_up(task->bytes, PAGE_BYTES), "%s/%016" PRIx64, task->path,
              rng_next(&(struct rng){ number }));
}

/* Each number below `count` once. */
static uint64_t *shuffled(uint64_t count)
{
    uint64_t *order = xcalloc(count, sizeof(*order));
    struct rng rng = { 2 };

    for (uint64_t i = 0; i < count; i++) {
        uint64_t other = rng_below(&rng, i + 1);

        order[i] = order[other];
        order[other] = i;
    }
    return order;
}

static void run_write(const struct task *task)
{
    struct file file;

    name_file(&file, 0, "%s", task->path);
    write_file(&file, task->bytes, true);
}

static void run_read(const struct task *task)
{
    struct file file;

    name_file(&file, 0, "%s", task->path);
    check_file(&file, task->bytes);
}

static int shortest_first(const void *a, const void *b)
{
    const int64_t *left = a, *right = b;

    return (*left > *right) - (*left < *right);
}

static void run_poke(const struct task *task)
{
    uint64_t *pages = shuffled(task->bytes / PAGE_BYTES);
    int64_t *times_us = xcalloc(task->count, sizeof(*times_us));
    struct file file;

    if (task->count > task->bytes / PAGE_BYTES)
        errx(EXIT_USAGE, "%s has fewer than %" PRIu64 " pages", task->path, task->count);
    name_file(&file, 0, "%s", task->path);
    open_file(&file, O_RDONLY);
    for (uint64_t i = 0; i < task->count; i++) {
        int64_t start_us = clock_us();

        check_range(&file, pages[i] * PAGE_BYTES, PAGE_BYTES);
        times_us[i] = clock_us() - start_us;
    }
    close_file(&file);
    qsort(times_us, task->count, sizeof(*times_us), shortest_first);
    printf("%" PRId64 " %" PRId64 "\n", times_us[task->count / 2],
           times_us[task->count * 99 / 100]);
    free(times_us);
    free(pages);
}

/* The files take turns, so that all are streams at the same time. */
static void run_hold(const struct task *task)
{
    struct file *files = xcalloc(task->count, sizeof(*files));

    cli_prepare_for_network();
    for (uint64_t i = 0; i < task->count; i++) {
        name_file(&files[i], 0, "%s.%" PRIu64, task->path, i);
        open_file(&files[i], O_RDONLY);
    }
    for (uint64_t at = 0; at < task->bytes; at += CALL_BYTES)
        for (uint64_t i = 0; i < task->count; i++)
            check_range(&files[i], at, MIN(CALL_BYTES, task->bytes - at));
    for (uint64_t i = 0; i < task->count; i++)
        close_file(&files[i]);
    free(files);
}

static void run_tree(const struct task *task)
{
    struct rng rng = { 3 };
    struct file file;

    make_dir(task->path);
    for (uint64_t i = 0; i < task->count; i++) {
        name_file(&file, 0, "%s/%04" PRIu64, task->path, i / FOLDER_FILES);
        if (i % FOLDER_FILES == 0)
            make_dir(file.path);
        name_file(&file, i * round_up(task->bytes, PAGE_BYTES), "%s/%04" PRIu64 "/%06" PRIu64,
                  task->path, i / FOLDER_FILES, i);
        write_file(&file, KIB + rng_below(&rng, task->bytes - KIB + 1), false);
    }
}

static void write_members(const struct task *task, bool durable)
{
    struct file file;

    make_dir(task->path);
    for (uint64_t i = 0; i < task->count; i++) {
        name_member(&file, task, i);
        write_file(&file, task->bytes, durable);
    }
}

static void run_fill(const struct task *task)
{
    write_members(task, false);
}

static void run_fsync(const struct task *task)
{
    write_members(task, true);
}

static void check_members(const struct task *task, const uint64_t *order, uint64_t count)
{
    struct file file;

    for (uint64_t i = 0; i < count; i++) {
        name_member(&file, task, order ? order[i] : i);
        check_file(&file, task->bytes);
    }
}

static void run_scan(const struct task *task)
{
    check_members(task, NULL, task->count);
}

static void run_pick(const struct task *task)
{
    uint64_t *order = shuffled(task->count);

    check_members(task, order, task->sample);
    free(order);
}

static const struct {
    const char *name;
    int operands;
    void (*run)(const struct task *task);
} commands[] = {
    { "write", 2, run_write }, { "read", 2, run_read }, { "poke", 3, run_poke },
    { "hold", 3, run_hold },   { "tree", 3, run_tree }, { "fill", 3, run_fill },
    { "scan", 3, run_scan },   { "pick", 4, run_pick }, { "fsync", 3, run_fsync },
};

static int parse_job(int argc, char **argv, struct task *task, struct error *error)
{
    int rc = units_parse_size(argv[3], &task->bytes, error);

    task->path = argv[2];
    if (rc == 0 && task->bytes < KIB)
        rc = error_set(error, -ERANGE, "SIZE must be at least 1 KiB");
    if (rc == 0 && argc > 4)
        rc = units_parse_count(argv[4], 1, UINT32_MAX, &task->count, error);
    if (rc == 0 && argc > 5)
        rc = units_parse_count(argv[5], 1, task->count, &task->sample, error);
    return rc;
}

int main(int argc, char **argv)
{
    struct task task = { 0 };
    struct error error;

    for (size_t i = 0; i < ARRAY_COUNT(commands); i++) {
        if (argc != 2 + commands[i].operands || strcmp(argv[1], commands[i].name) != 0)
            continue;
        if (parse_job(argc, argv, &task, &error) < 0)
            return cli_fail(&error);
        make_noise();
        commands[i].run(&task);
        return cli_finish(EXIT_SUCCESS, EXIT_FAILURE);
    }
    fputs(usage, stderr);
    return EXIT_USAGE;
}

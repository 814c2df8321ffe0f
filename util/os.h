/* All that an open volume asks of the operating system: time, randomness, threads and their waits,
 * the local disk, and the way to the nodes. The programs pass `system_os`. A test passes a fake,
 * and so decides when time passes, which thread runs next and what a power cut leaves.
 *
 * Call the members through the os_*() macros. Locks and waits go through util/lock.h. */
#pragma once

#include <pthread.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>

#include "util/base.h"

#define SECOND_MS INT64_C(1000)
#define MINUTE_MS (60 * SECOND_MS)
#define HOUR_MS (60 * MINUTE_MS)
#define DAY_MS (24 * HOUR_MS)
#define YEAR_MS (365 * DAY_MS + 6 * HOUR_MS)
#define NO_DEADLINE INT64_MAX

typedef void thread_fn(void *argument);
typedef void os_entry_fn(void *context, const char *name);

struct os {
    /* Deadlines and intervals use the monotonic clock; only timestamps use the wall's. */
    int64_t (*now_us)(struct os *os);
    struct timespec (*wall)(struct os *os);
    void (*sleep_us)(struct os *os, int64_t us); /* 0 only lets other threads run */

    /* Fit for keys. */
    void (*random)(struct os *os, void *out, size_t bytes);

    /* The thread receives no signals. If none can be started, the process ends. */
    pthread_t (*thread_start)(struct os *os, const char *name, thread_fn *run, void *argument);
    void (*thread_join)(struct os *os, pthread_t thread);

    void (*lock)(struct os *os, pthread_mutex_t *mutex);
    void (*unlock)(struct os *os, pthread_mutex_t *mutex);
    bool (*wait)(struct os *os, pthread_cond_t *cond, pthread_mutex_t *mutex, int64_t deadline_ms);
    void (*wake)(struct os *os, pthread_cond_t *cond, bool all);

    /* Each is the system call of its name: a failure gives -1 or NULL, and sets errno. What is
     * created is for its owner alone, and no descriptor is inherited. O_TMPFILE works on every
     * filesystem. */
    int (*open)(struct os *os, const char *path, int flags);
    int (*close)(struct os *os, int fd);
    ssize_t (*preadv)(struct os *os, int fd, const struct iovec *parts, int count, off_t offset);
    ssize_t (*pwritev)(struct os *os, int fd, const struct iovec *parts, int count, off_t offset);
    int (*fsync)(struct os *os, int fd);
    int (*fdatasync)(struct os *os, int fd);
    int (*ftruncate)(struct os *os, int fd, off_t bytes);
    int (*fallocate)(struct os *os, int fd, off_t bytes);
    int (*fchmod)(struct os *os, int fd, mode_t mode);
    int (*flock)(struct os *os, int fd, int operation);
    int (*fstat)(struct os *os, int fd, struct stat *out);
    int (*stat)(struct os *os, const char *path, struct stat *out);
    int (*statvfs)(struct os *os, const char *path, struct statvfs *out);
    int (*access)(struct os *os, const char *path, int mode);
    int (*mkdir)(struct os *os, const char *path);
    int (*rmdir)(struct os *os, const char *path);
    int (*unlink)(struct os *os, const char *path);
    char *(*realpath)(struct os *os, const char *path);

    /* Visits a directory's names but "." and "..". The visitor may remove the one it is given. */
    int (*list)(struct os *os, const char *path, os_entry_fn *visit, void *context);

    /* The name under which SQLite knows this disk. */
    const char *sqlite_vfs;

    /* What carries every request to the nodes; NULL for libcurl and local directories. */
    const struct driver *node_driver;
};

extern struct os system_os;

#define os_now_us(os) (os)->now_us(os)
#define os_wall(os) (os)->wall(os)
#define os_sleep_us(os, ...) (os)->sleep_us(os, __VA_ARGS__)
#define os_random(os, ...) (os)->random(os, __VA_ARGS__)
#define os_thread_start(os, ...) (os)->thread_start(os, __VA_ARGS__)
#define os_thread_join(os, ...) (os)->thread_join(os, __VA_ARGS__)
#define os_open(os, ...) (os)->open(os, __VA_ARGS__)
#define os_close(os, ...) (os)->close(os, __VA_ARGS__)
#define os_preadv(os, ...) (os)->preadv(os, __VA_ARGS__)
#define os_pwritev(os, ...) (os)->pwritev(os, __VA_ARGS__)
#define os_fsync(os, ...) (os)->fsync(os, __VA_ARGS__)
#define os_fdatasync(os, ...) (os)->fdatasync(os, __VA_ARGS__)
#define os_ftruncate(os, ...) (os)->ftruncate(os, __VA_ARGS__)
#define os_fallocate(os, ...) (os)->fallocate(os, __VA_ARGS__)
#define os_fchmod(os, ...) (os)->fchmod(os, __VA_ARGS__)
#define os_flock(os, ...) (os)->flock(os, __VA_ARGS__)
#define os_fstat(os, ...) (os)->fstat(os, __VA_ARGS__)
#define os_stat(os, ...) (os)->stat(os, __VA_ARGS__)
#define os_statvfs(os, ...) (os)->statvfs(os, __VA_ARGS__)
#define os_access(os, ...) (os)->access(os, __VA_ARGS__)
#define os_mkdir(os, ...) (os)->mkdir(os, __VA_ARGS__)
#define os_rmdir(os, ...) (os)->rmdir(os, __VA_ARGS__)
#define os_unlink(os, ...) (os)->unlink(os, __VA_ARGS__)
#define os_realpath(os, ...) (os)->realpath(os, __VA_ARGS__)
#define os_list(os, ...) (os)->list(os, __VA_ARGS__)

static inline int64_t os_now_ms(struct os *os)
{
    return os_now_us(os) / 1000;
}

static inline int64_t os_wall_ms(struct os *os)
{
    struct timespec now = os_wall(os);

    return now.tv_sec * SECOND_MS + now.tv_nsec / 1000000;
}

/* A signal may end it early. */
static inline void os_sleep_ms(struct os *os, int64_t ms)
{
    os_sleep_us(os, ms * 1000);
}

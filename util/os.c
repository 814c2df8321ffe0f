/* The real operating system. */
#include "util/os.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/random.h>
#include <unistd.h>

#include "util/mem.h"

/* There is one real system, so none of these needs to be told which. */
#define SYSTEM struct os *os __attribute__((unused))

static int64_t system_now_us(SYSTEM)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static struct timespec system_wall(SYSTEM)
{
    struct timespec now;

    clock_gettime(CLOCK_REALTIME, &now);
    return now;
}

static void system_sleep_us(SYSTEM, int64_t us)
{
    if (us > 0)
        nanosleep(&(struct timespec){ us / 1000000, us % 1000000 * 1000 }, NULL);
    else
        sched_yield();
}

static void system_random(SYSTEM, void *out, size_t bytes)
{
    for (size_t done = 0; done < bytes;) {
        ssize_t got = getrandom((uint8_t *)out + done, bytes - done, 0);

        if (got < 0 && errno != EINTR) {
            perror("getrandom");
            abort();
        }
        done += (size_t)MAX(got, 0);
    }
}

struct thread_body {
    thread_fn *run;
    void *argument;
};

static void *thread_main(void *allocated)
{
    struct thread_body body = *(struct thread_body *)allocated;

    free(allocated);
    body.run(body.argument);
    return NULL;
}

static pthread_t system_thread_start(SYSTEM, const char *name, thread_fn *run, void *argument)
{
    struct thread_body body = { run, argument };
    sigset_t all, before;
    pthread_t thread;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    if (pthread_create(&thread, NULL, thread_main, xmemdup(&body, sizeof(body))) != 0) {
        fprintf(stderr, "cannot start the thread %s; raise the limit on processes\n", name);
        abort();
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_setname_np(thread, name);
    return thread;
}

static void system_thread_join(SYSTEM, pthread_t thread)
{
    pthread_join(thread, NULL);
}

static void system_lock(SYSTEM, pthread_mutex_t *mutex)
{
    pthread_mutex_lock(mutex);
}

static void system_unlock(SYSTEM, pthread_mutex_t *mutex)
{
    pthread_mutex_unlock(mutex);
}

static bool system_wait(SYSTEM, pthread_cond_t *cond, pthread_mutex_t *mutex, int64_t deadline_ms)
{
    struct timespec until = { deadline_ms / SECOND_MS, deadline_ms % SECOND_MS * 1000000 };

    if (deadline_ms == NO_DEADLINE)
        return pthread_cond_wait(cond, mutex) == 0;
    return pthread_cond_timedwait(cond, mutex, &until) == 0;
}

static void system_wake(SYSTEM, pthread_cond_t *cond, bool all)
{
    if (all)
        pthread_cond_broadcast(cond);
    else
        pthread_cond_signal(cond);
}

static int open_and_unlink(const char *dir)
{
    char *path = xasprintf("%s/scratch.XXXXXX", dir);
    int fd = mkostemp(path, O_CLOEXEC);

    if (fd >= 0)
        unlink(path);
    free(path);
    return fd;
}

static int system_open(SYSTEM, const char *path, int flags)
{
    int fd = open(path, flags | O_CLOEXEC, 0600);

    if (fd < 0 && errno == EOPNOTSUPP && (flags & O_TMPFILE) == O_TMPFILE)
        return open_and_unlink(path);
    return fd;
}

static int system_close(SYSTEM, int fd)
{
    return close(fd);
}

static ssize_t system_preadv(SYSTEM, int fd, const struct iovec *parts, int count, off_t offset)
{
    return preadv(fd, parts, count, offset);
}

static ssize_t system_pwritev(SYSTEM, int fd, const struct iovec *parts, int count, off_t offset)
{
    return pwritev(fd, parts, count, offset);
}

static int system_fsync(SYSTEM, int fd)
{
    return fsync(fd);
}

static int system_fdatasync(SYSTEM, int fd)
{
    return fdatasync(fd);
}

static int system_ftruncate(SYSTEM, int fd, off_t bytes)
{
    return ftruncate(fd, bytes);
}

static int system_fallocate(SYSTEM, int fd, off_t bytes)
{
    errno = posix_fallocate(fd, 0, bytes);
    return errno ? -1 : 0;
}

static int system_fchmod(SYSTEM, int fd, mode_t mode)
{
    return fchmod(fd, mode);
}

static int system_flock(SYSTEM, int fd, int operation)
{
    return flock(fd, operation);
}

static int system_fstat(SYSTEM, int fd, struct stat *out)
{
    return fstat(fd, out);
}

static int system_stat(SYSTEM, const char *path, struct stat *out)
{
    return stat(path, out);
}

static int system_statvfs(SYSTEM, const char *path, struct statvfs *out)
{
    return statvfs(path, out);
}

static int system_access(SYSTEM, const char *path, int mode)
{
    return faccessat(AT_FDCWD, path, mode, AT_EACCESS);
}

static int system_mkdir(SYSTEM, const char *path)
{
    return mkdir(path, 0700);
}

static int system_rmdir(SYSTEM, const char *path)
{
    return rmdir(path);
}

static int system_unlink(SYSTEM, const char *path)
{
    return unlink(path);
}

static char *system_realpath(SYSTEM, const char *path)
{
    return realpath(path, NULL);
}

static int system_list(SYSTEM, const char *path, os_entry_fn *visit, void *context)
{
    DIR *stream = opendir(path);

    if (!stream)
        return -1;
    for (const struct dirent *entry; (entry = readdir(stream));)
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            visit(context, entry->d_name);
    return closedir(stream);
}

struct os system_os = {
    .now_us = system_now_us,
    .wall = system_wall,
    .sleep_us = system_sleep_us,
    .random = system_random,
    .thread_start = system_thread_start,
    .thread_join = system_thread_join,
    .lock = system_lock,
    .unlock = system_unlock,
    .wait = system_wait,
    .wake = system_wake,
    .open = system_open,
    .close = system_close,
    .preadv = system_preadv,
    .pwritev = system_pwritev,
    .fsync = system_fsync,
    .fdatasync = system_fdatasync,
    .ftruncate = system_ftruncate,
    .fallocate = system_fallocate,
    .fchmod = system_fchmod,
    .flock = system_flock,
    .fstat = system_fstat,
    .stat = system_stat,
    .statvfs = system_statvfs,
    .access = system_access,
    .mkdir = system_mkdir,
    .rmdir = system_rmdir,
    .unlink = system_unlink,
    .realpath = system_realpath,
    .list = system_list,
    /* This one keeps other processes out, and so needs no file for the write-ahead log's index. */
    .sqlite_vfs = "unix-excl",
};

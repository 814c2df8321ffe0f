#include "fs/daemon.h"

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "admin/control/server.h"
#include "fs/mount.h"
#include "fs/mountpoint.h"
#include "util/cli.h"
#include "util/clock.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/suggest.h"
#include "util/units.h"
#include "util/worker.h"
#include "volume/volume.h"

/* Within the 90 s after which systemd kills what it has asked to stop. */
#define LAST_SYNC_MS (60 * SECOND_MS)

/* Long enough for an earlier daemon's last sync. */
#define BUSY_WAIT_MS (LAST_SYNC_MS + 30 * SECOND_MS)
#define BUSY_NOTICE_MS SECOND_MS
#define BUSY_POLL_US 50000

struct daemon {
    const struct mount_request *request;
    int ready_fd; /* to the process that waits for the mount; -1 in the foreground */
    int *inherited_fds;
    size_t inherited_count;
    char *mountpoint;
    struct volume *volume;
    struct files *files;
    struct filesystem fs;
    struct mount mount;
    sigset_t signals;
};

/* A volume that is locked but not mounted belongs to a daemon that is finishing, or to a command.
 */
static int open_volume(struct daemon *daemon, const char *path, struct error *err)
{
    const struct mount_options *given = &daemon->request->options;
    const struct volume_options options = { VOLUME_WRITE, (const char *const *)given->settings,
                                            given->setting_count };
    int64_t began_ms = clock_ms();
    bool told = false;
    int rc;

    while ((rc = volume_open(&system_os, daemon->request->volume, &options, &daemon->volume,
                             err)) == -EBUSY &&
           clock_ms() < began_ms + BUSY_WAIT_MS && mountpoint_check_unmounted(path, err) == 0) {
        if (!told && clock_ms() >= began_ms + BUSY_NOTICE_MS) {
            log_info("waiting for another process to finish with %s", path);
            told = true;
        }
        usleep(BUSY_POLL_US);
    }
    return rc;
}

static int prepare(struct daemon *daemon, struct error *err)
{
    char *resolved = realpath(daemon->request->volume, NULL);
    const char *path = resolved ? resolved : "";
    int rc = mountpoint_prepare(daemon->request->mountpoint, path, &daemon->mountpoint, err);

    if (resolved)
        suggest_set_target(resolved);
    if (rc == 0)
        rc = open_volume(daemon, path, err);
    if (rc == 0)
        daemon->files = volume_files(daemon->volume);
    free(resolved);
    return rc;
}

/* Before the mount, so that it can be read-only, and while messages still reach the terminal. */
static void warn_if_stale(struct daemon *daemon)
{
    struct error err;
    int rc = files_check_current(daemon->files, &err);

    if (rc == -EHOSTUNREACH)
        log_warning("cannot tell yet whether this VOLUME is the current one: %s", err.message);
    else if (rc < 0)
        log_warning("%s", err.message);
}

/* Files that were deleted while open, and that nobody can have open now. */
static int release_orphans(struct daemon *daemon, struct error *err)
{
    return daemon->request->options.read_only ? 0 : files_delete_orphans(daemon->files, err);
}

/* The caller's descriptors stay open until the mount works, since a secret may come through one.
 * No program that the daemon starts gets them. */
static void note_inherited(struct daemon *daemon)
{
    DIR *listing = opendir("/proc/self/fd");
    size_t capacity = 0;

    for (const struct dirent *entry; listing && (entry = readdir(listing));) {
        int fd = (int)strtol(entry->d_name, NULL, 10);

        if (fd <= STDERR_FILENO || fcntl(fd, F_GETFD) != 0)
            continue;
        fcntl(fd, F_SETFD, FD_CLOEXEC);
        daemon->inherited_fds =
            xgrow(daemon->inherited_fds, &capacity, daemon->inherited_count + 1, sizeof(int));
        daemon->inherited_fds[daemon->inherited_count++] = fd;
    }
    if (listing)
        closedir(listing);
}

/* Or a lock or a pipe of the caller would last until the unmount. The numbers stay taken, so that
 * a setting such as /dev/fd/3 never comes to name a file of the volume. */
static void let_go_of_inherited(const struct daemon *daemon)
{
    int null_fd = open("/dev/null", O_RDWR | O_CLOEXEC);

    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        dup2(null_fd, fd);
    for (size_t i = 0; i < daemon->inherited_count; i++)
        dup3(null_fd, daemon->inherited_fds[i], O_CLOEXEC);
    close(null_fd);
}

static void announce(struct daemon *daemon)
{
    if (daemon->ready_fd >= 0) {
        setsid(); /* only now, so that Ctrl-C can end the wait for a busy volume */
        log_to_syslog();
        let_go_of_inherited(daemon);
        if (chdir("/") < 0 || write(daemon->ready_fd, "", 1) < 0)
            log_warning("cannot detach from the mount command: %s", strerror(errno));
        close(daemon->ready_fd);
    }
    /* The journal adds its own. */
    if (!getenv("JOURNAL_STREAM"))
        log_show_times();
    log_info("mounted %s on %s", files_state_dir(daemon->files), daemon->mountpoint);
}

static int serve(struct daemon *daemon, struct error *err)
{
    int rc = mount_start(&daemon->mount, err), number;

    if (rc < 0)
        return rc;
    announce(daemon);
    do
        sigwait(&daemon->signals, &number);
    while (number == MOUNT_ENDED_SIGNAL && !daemon->mount.ended);
    if (!daemon->mount.ended)
        filesystem_write_back(&daemon->fs);
    filesystem_stop(&daemon->fs);
    mount_stop(&daemon->mount);
    return 0;
}

struct last_sync {
    struct cancel cancel;
    int64_t deadline_ms;
};

/* Another signal ends the wait too. Every thread blocks those, so they stay pending. */
static int64_t watch_last_sync(void *context, const struct cancel *stop)
{
    struct last_sync *last = context;
    sigset_t pending;

    (void)stop;
    sigpending(&pending);
    if (clock_ms() >= last->deadline_ms || sigismember(&pending, SIGINT) ||
        sigismember(&pending, SIGTERM))
        cancel_raise(&last->cancel);
    return CANCEL_POLL_MS;
}

static void sync_for_a_while(struct files *files)
{
    struct last_sync last = { .deadline_ms = clock_ms() + LAST_SYNC_MS };
    struct worker *watcher = worker_start(&system_os, "last-sync", watch_last_sync, &last);
    struct error err = { 0 };
    int rc = files_publish(files, &last.cancel, &err);

    worker_free(watcher);
    if (rc == 0)
        return;
    if (rc != -EINTR)
        log_warning("%s", err.message);
    if (rc == -ESTALE) /* it has said what to do, and a sync would not help */
        return;
    log_warning("the latest changes, with %s still staged, are in %s but not on the nodes; mount "
                "it again, or run 'liquidctl sync TARGET'",
                units_size(files_staged_bytes(files)).text, files_state_dir(files));
}

static int finish(struct daemon *daemon, struct error *err)
{
    int rc;

    if (files_follow(daemon->files))
        return 0;
    rc = release_orphans(daemon, err);
    if (rc == 0)
        rc = files_release_numbers(daemon->files, err);
    if (rc == 0)
        rc = volume_flush(daemon->volume, err);
    if (rc == 0)
        sync_for_a_while(daemon->files);
    return rc;
}

static void block_signals(sigset_t *signals)
{
    sigemptyset(signals);
    sigaddset(signals, SIGHUP);
    sigaddset(signals, SIGINT);
    sigaddset(signals, SIGTERM);
    sigaddset(signals, MOUNT_ENDED_SIGNAL);
    pthread_sigmask(SIG_BLOCK, signals, NULL);
}

static int run_mounted(struct daemon *daemon, struct error *err)
{
    struct control_server *server = NULL;
    int rc;

    filesystem_open(&daemon->fs, daemon->files, daemon->mount.fuse);
    daemon->fs.dirsync = daemon->request->options.dirsync;
    daemon->fs.closesync = daemon->request->options.closesync;
    volume_start(daemon->volume);
    rc = control_server_start(daemon->volume, &server, err);
    if (rc == 0)
        rc = serve(daemon, err);
    filesystem_stop(&daemon->fs);
    mount_close(&daemon->mount,
                mountpoint_shows(daemon->mountpoint, files_state_dir(daemon->files)));
    if (rc == 0)
        rc = finish(daemon, err);
    control_server_stop(server);
    volume_stop(daemon->volume);
    filesystem_close(&daemon->fs);
    return rc;
}

static int run(const struct mount_request *request, int ready_fd)
{
    struct daemon daemon = { .request = request, .ready_fd = ready_fd };
    struct error err;
    int rc;

    if (ready_fd >= 0)
        note_inherited(&daemon);
    cli_prepare_for_network();
    rc = prepare(&daemon, &err);
    block_signals(&daemon.signals);
    if (rc == 0) {
        volume_guard_key(daemon.volume);
        warn_if_stale(&daemon);
        rc = volume_check_mountpoint(daemon.volume, daemon.mountpoint, &err);
    }
    if (rc == 0)
        rc = release_orphans(&daemon, &err);
    if (rc == 0)
        rc = mount_attach(&daemon.mount, &daemon.fs, daemon.files, daemon.mountpoint,
                          &request->options, &err);
    if (rc == 0)
        rc = run_mounted(&daemon, &err);
    volume_close(daemon.volume);
    free(daemon.mountpoint);
    free(daemon.inherited_fds);
    return rc < 0 ? cli_fail(&err) : EXIT_SUCCESS;
}

/* The child prints its own failures. */
static int await_child(pid_t child, int ready_fd)
{
    char ready;
    int status;

    if (read(ready_fd, &ready, 1) == 1)
        return EXIT_SUCCESS;
    if (waitpid(child, &status, 0) == child && WIFSIGNALED(status))
        log_error("the daemon ended before it had mounted: %s", strsignal(WTERMSIG(status)));
    return EXIT_FAILURE;
}

int daemon_run(const struct mount_request *request)
{
    int ready[2];
    pid_t child;

    if (request->foreground)
        return run(request, -1);
    child = pipe2(ready, O_CLOEXEC) == 0 ? fork() : -1;
    if (child < 0) {
        log_error("cannot start the daemon: %s", strerror(errno));
        return EXIT_FAILURE;
    }
    close(ready[child == 0 ? 0 : 1]);
    return child == 0 ? run(request, ready[1]) : await_child(child, ready[0]);
}

/* sync and umount: the two commands that deal with the kernel as well as the volume. */
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/file.h>
#include <sys/pidfd.h>
#include <unistd.h>

#include "cmd/liquidctl/ctl.h"
#include "util/cli.h"
#include "util/log.h"
#include "util/mounts.h"
#include "util/progress.h"

#define UNPROMPTED_END_MS 1000

void ctl_push_dirty_pages(const struct invocation *call)
{
    struct target target = target_find(call->operands[0]);
    int fd = target.mountpoint ? open(target.mountpoint, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;

    target_free(&target);
    if (fd < 0)
        return;
    syncfs(fd);
    close(fd);
}

static int sync_volume(struct invocation *call, bool unmounting)
{
    ctl_push_dirty_pages(call);
    call->command = "sync";
    return ctl_tell(call, json_pack("{s:b}", "unmounting", unmounting));
}

int ctl_sync(struct invocation *call)
{
    return sync_volume(call, false);
}

/* A copy of the mount in another namespace, such as a container's, would keep the daemon going.
 * SIGHUP ends it in good order and, unlike SIGTERM, never cuts its last sync short. Where its
 * process cannot be seen, its lock on VOLUME is the last thing that it drops. */
static void await_end(int process_fd, const char *volume)
{
    struct pollfd ended = { .fd = process_fd, .events = POLLIN };
    int fd = process_fd >= 0 ? -1 : open(volume, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    progress_expect("waiting for the daemon to end");
    if (process_fd >= 0 && poll(&ended, 1, UNPROMPTED_END_MS) <= 0) {
        pidfd_send_signal(process_fd, SIGHUP, NULL, 0);
        TEMP_FAILURE_RETRY(poll(&ended, 1, -1));
    }
    if (fd >= 0) {
        flock(fd, LOCK_SH);
        close(fd);
    }
}

static int unmount(const struct target *target)
{
    pid_t daemon = control_daemon(target->volume);
    int process_fd = daemon > 0 ? pidfd_open(daemon, 0) : -1, status = EXIT_SUCCESS;
    struct error err;

    if (mounts_detach(target->mountpoint, false, &err) < 0)
        status = cli_fail(&err);
    else if (target_is_mounted(target->volume))
        log_warning("%s is still mounted elsewhere, so its daemon goes on", target->volume);
    else
        await_end(process_fd, target->volume);
    if (process_fd >= 0)
        close(process_fd);
    return status;
}

int ctl_umount(struct invocation *call)
{
    struct target target = target_find(call->operands[0]);
    int status = EXIT_FAILURE;

    if (!target.mountpoint || target.inside) {
        log_error("%s is not a liquidfs mount point; 'findmnt -t fuse.liquidfs' lists them",
                  call->operands[0]);
    } else if (sync_volume(call, true) == EXIT_SUCCESS) {
        status = unmount(&target);
    } else if (!call->options[OPTION_FORCE]) {
        log_error("%s stays mounted; --force unmounts it and keeps the changes in VOLUME",
                  target.mountpoint);
    } else if (unmount(&target) == EXIT_SUCCESS) {
        log_warning("unmounted, but the latest changes are only in %s", target.volume);
        status = EXIT_SUCCESS;
    }
    target_free(&target);
    return status;
}

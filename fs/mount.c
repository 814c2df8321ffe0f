#include "fs/mount.h"

#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mount.h>
#include <unistd.h>

#include "fs/statx.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/mounts.h"
#include "util/text.h"

PRINTF_LIKE(2, 0)
static void log_for_fuse(enum fuse_log_level level, const char *format, va_list args)
{
    char text[1024];

    text_vformat(text, sizeof(text), format, args);
    text[strcspn(text, "\n")] = '\0';
    log_message(MIN((int)level, LOG_INFO), "%s", text);
}

static struct fuse_session *new_fuse_session(struct filesystem *fs, struct files *files,
                                             const struct mount_options *options)
{
    char *source = xasprintf("fsname=%s", files_state_dir(files));
    char *list =
        xasprintf("subtype=" MOUNT_SUBTYPE ",default_permissions,noatime,%s",
                  options->read_only || files_check_writable(files, NULL) < 0 ? "ro" : "rw");
    struct fuse_session *fuse = NULL;

    if (fuse_opt_add_opt_escaped(&list, source) == 0 &&
        (!options->for_fuse || fuse_opt_add_opt(&list, options->for_fuse) == 0)) {
        char flag[] = "-o", *words[] = { program_invocation_short_name, flag, list };
        struct fuse_args args = FUSE_ARGS_INIT(ARRAY_COUNT(words), words);

        fuse = fuse_session_new(&args, &filesystem_operations, sizeof(filesystem_operations), fs);
        fuse_opt_free_args(&args);
    }
    free(source);
    free(list);
    return fuse;
}

/* Only root may. It must precede the kernel's first request, which can lower it but not raise it.
 */
static void raise_kernel_read_ahead(const char *mountpoint)
{
    struct statx root;
    char path[64];
    FILE *file;

    if (statx(AT_FDCWD, mountpoint, AT_STATX_DONT_SYNC, 0, &root) < 0)
        return;
    snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u/read_ahead_kb", root.stx_dev_major,
             root.stx_dev_minor);
    file = fopen(path, "we");
    if (!file)
        return;
    fprintf(file, "%" PRIu64 "\n", READ_AHEAD_BYTES / KIB);
    fclose(file);
}

/* libfuse 3.14 does not know the option. */
static int forbid_following_links(const char *mountpoint, struct error *err)
{
    struct mount_attr attributes = { .attr_set = MOUNT_ATTR_NOSYMFOLLOW };

    if (mount_setattr(AT_FDCWD, mountpoint, 0, &attributes, sizeof(attributes)) == 0)
        return 0;
    return error_from_errno(err, errno, "nosymfollow needs root, and Linux 5.14 or later");
}

int mount_attach(struct mount *mount, struct filesystem *fs, struct files *files,
                 const char *mountpoint, const struct mount_options *options, struct error *err)
{
    fuse_set_log_func(log_for_fuse);
    mount->mountpoint = mountpoint;
    mount->fuse = new_fuse_session(fs, files, options);
    if (!mount->fuse)
        return error_set(err, -EINVAL, "libfuse refuses the mount options");
    if (fuse_session_mount(mount->fuse, mountpoint) < 0) {
        fuse_session_destroy(mount->fuse);
        return error_set(err, -EPERM, "cannot mount on %s%s", mountpoint,
                         geteuid() == 0 ? ""
                                        : "; an ordinary user needs fusermount3, and a mount point "
                                          "that they can write to");
    }
    if (options->nosymfollow && forbid_following_links(mountpoint, err) < 0) {
        fuse_session_unmount(mount->fuse);
        fuse_session_destroy(mount->fuse);
        return -EPERM;
    }
    raise_kernel_read_ahead(mountpoint);
    mount->dispatcher = dispatcher_new(mount->fuse, statx_or_dispatch, fs);
    return 0;
}

static void *serve(void *context)
{
    struct mount *mount = context;
    int rc = dispatcher_run(mount->dispatcher);

    if (rc < 0)
        log_error("cannot serve %s: %s", mount->mountpoint, strerror(-rc));
    mount->ended = true;
    pthread_kill(mount->owner, MOUNT_ENDED_SIGNAL);
    return NULL;
}

int mount_start(struct mount *mount, struct error *err)
{
    int rc;

    mount->owner = pthread_self();
    rc = pthread_create(&mount->loop, NULL, serve, mount);
    return rc == 0 ? 0 : error_from_errno(err, rc, "cannot start a thread");
}

void mount_stop(struct mount *mount)
{
    dispatcher_stop(mount->dispatcher);
    pthread_join(mount->loop, NULL);
}

/* libfuse unmounts by path, whatever is there by now, unless its descriptor shows an error. A pipe
 * without a reader does. */
static void disown(struct mount *mount)
{
    int ends[2];

    if (pipe2(ends, O_CLOEXEC) < 0)
        return;
    dup3(ends[1], fuse_session_fd(mount->fuse), O_CLOEXEC);
    close(ends[0]);
    close(ends[1]);
}

void mount_close(struct mount *mount, bool still_attached)
{
    if (!still_attached)
        disown(mount);
    dispatcher_free(mount->dispatcher);
    fuse_session_unmount(mount->fuse);
    fuse_session_destroy(mount->fuse);
}

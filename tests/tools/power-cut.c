/* power-cut MOUNTPOINT [PID]...: shuts an ext4 or XFS filesystem down without flushing anything, as
 * a loss of power would. Unmount it and mount it again to see what had reached its disk.
 *
 * The processes lose their power in the same instant. One that lives on may be told that an fsync
 * under way succeeded, which no real cut allows.
 *
 * It takes only the root of a filesystem on a loop device, so a slip cannot hit a real disk. */
#include <fcntl.h>
#include <linux/major.h>
#include <signal.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "util/cli.h"
#include "util/units.h"

#define IOC_SHUTDOWN _IOR('X', 125, uint32_t)
#define WITHOUT_LOG_FLUSH 2

static int cut(int fd, const char *path, char **pids, struct error *err)
{
    uint32_t flags = WITHOUT_LOG_FLUSH;
    struct stat self, parent;

    if (fstat(fd, &self) < 0 || fstatat(fd, "..", &parent, 0) < 0)
        return error_from_errno(err, errno, "cannot examine %s", path);
    if (major(self.st_dev) != LOOP_MAJOR || self.st_dev == parent.st_dev)
        return error_set(err, -EINVAL, "%s is not where a loop device is mounted", path);
    for (uint64_t pid; *pids; pids++) {
        if (units_parse_count(*pids, 2, INT32_MAX, &pid, err) < 0)
            return error_prefix(err, "bad process id");
        if (kill((pid_t)pid, SIGKILL) < 0 && errno != ESRCH)
            return error_from_errno(err, errno, "cannot end process %s", *pids);
    }
    if (ioctl(fd, IOC_SHUTDOWN, &flags) < 0)
        return error_from_errno(err, errno, "cannot shut %s down", path);
    return 0;
}

int main(int argc, char **argv)
{
    struct error err;
    int rc, fd;

    if (argc < 2) {
        fputs("usage: power-cut MOUNTPOINT [PID]...\n", stderr);
        return EXIT_USAGE;
    }
    fd = open(argv[1], O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0) {
        rc = error_from_errno(&err, errno, "cannot open %s", argv[1]);
    } else {
        rc = cut(fd, argv[1], argv + 2, &err);
        close(fd);
    }
    return rc < 0 ? cli_fail(&err) : 0;
}

/* The ioctls behind chattr(1) and lsattr(1). The kernel uses both pairs for either. */
#include <linux/fs.h>
#include <string.h>

#include "fs/dispatch.h"
#include "fs/filesystem.h"

/* How one pair of ioctls spells the flags. Its argument begins with them, in 32 bits. */
struct spelling {
    uint32_t immutable, append_only;
    size_t argument_bytes;
};

static const struct spelling plain = { FS_IMMUTABLE_FL, FS_APPEND_FL, sizeof(uint32_t) };
static const struct spelling extended = { FS_XFLAG_IMMUTABLE, FS_XFLAG_APPEND,
                                          sizeof(struct fsxattr) };

static void get_flags(fuse_req_t req, fuse_ino_t ino, const struct spelling *spelling,
                      size_t capacity)
{
    struct fsxattr out = { 0 };
    unsigned flags;
    int rc = files_get_flags(files_of(req), ino, &flags);

    out.fsx_xflags = (flags & INODE_IMMUTABLE ? spelling->immutable : 0) |
                     (flags & INODE_APPEND_ONLY ? spelling->append_only : 0);
    if (rc < 0)
        reply_inode_result(req, rc);
    else
        fuse_reply_ioctl(req, 0, &out, MIN(capacity, spelling->argument_bytes));
}

static int set_flags(fuse_req_t req, fuse_ino_t ino, const struct spelling *spelling,
                     const void *argument, size_t bytes)
{
    const struct caller caller = caller_of(req);
    struct fsxattr in = { 0 };

    if (bytes < spelling->argument_bytes)
        return -EINVAL;
    memcpy(&in, argument, spelling->argument_bytes);
    if (in.fsx_xflags & ~(spelling->immutable | spelling->append_only) || in.fsx_projid ||
        in.fsx_extsize || in.fsx_cowextsize)
        return -EOPNOTSUPP;
    dispatcher_may_block();
    return files_set_flags(files_of(req), &caller, ino,
                           (in.fsx_xflags & spelling->immutable ? INODE_IMMUTABLE : 0) |
                               (in.fsx_xflags & spelling->append_only ? INODE_APPEND_ONLY : 0));
}

void fs_ioctl(fuse_req_t req, fuse_ino_t ino, unsigned command, void *address,
              struct fuse_file_info *file, unsigned flags, const void *in, size_t in_bytes,
              size_t out_bytes)
{
    bool is_plain = command == FS_IOC_GETFLAGS || command == FS_IOC_SETFLAGS;
    const struct spelling *spelling = is_plain ? &plain : &extended;
    int rc = -ENOTTY;

    (void)address, (void)file, (void)flags;
    if (command == FS_IOC_GETFLAGS || command == FS_IOC_FSGETXATTR) {
        get_flags(req, ino, spelling, out_bytes);
        return;
    }
    if (command == FS_IOC_SETFLAGS || command == FS_IOC_FSSETXATTR)
        rc = set_flags(req, ino, spelling, in, in_bytes);
    if (rc < 0)
        reply_inode_result(req, rc);
    else
        fuse_reply_ioctl(req, 0, NULL, 0);
}

#include "fs/statx.h"

#include <assert.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define OPCODE_STATX 52

/* The protocol's fuse_statx_out, which older headers lack. */
struct statx_reply {
    struct fuse_out_header header;
    uint64_t valid_seconds;
    uint32_t valid_ns, flags;
    uint64_t spare[2];
    struct statx attributes;
};

static_assert(sizeof(struct statx_reply) == 304, "the kernel takes no other size");

static struct statx_timestamp timestamp_of(struct timespec time)
{
    return (struct statx_timestamp){ .tv_sec = time.tv_sec, .tv_nsec = (uint32_t)time.tv_nsec };
}

static struct statx statx_of(const struct inode *inode)
{
    struct stat basic = stat_of(inode);

    return (struct statx){
        .stx_mask = STATX_BASIC_STATS | (inode_has_btime(inode) ? STATX_BTIME : 0),
        .stx_ino = basic.st_ino,
        .stx_mode = (uint16_t)basic.st_mode,
        .stx_nlink = (uint32_t)basic.st_nlink,
        .stx_uid = basic.st_uid,
        .stx_gid = basic.st_gid,
        .stx_rdev_major = major(basic.st_rdev),
        .stx_rdev_minor = minor(basic.st_rdev),
        .stx_size = (uint64_t)basic.st_size,
        .stx_blksize = (uint32_t)basic.st_blksize,
        .stx_blocks = (uint64_t)basic.st_blocks,
        .stx_atime = timestamp_of(basic.st_atim),
        .stx_mtime = timestamp_of(basic.st_mtim),
        .stx_ctime = timestamp_of(basic.st_ctim),
        .stx_btime = timestamp_of(inode->btime),
    };
}

static void fs_statx(struct filesystem *fs, const struct fuse_in_header *header)
{
    struct statx_reply reply = { .valid_seconds = (uint64_t)fs->cache_seconds };
    struct inode inode;
    int rc = files_getattr(fs->files, header->nodeid, &inode);

    if (rc == 0)
        reply.attributes = statx_of(&inode);
    reply.header = (struct fuse_out_header){ .len = rc == 0 ? sizeof(reply) : sizeof(reply.header),
                                             .error = rc == -ENOENT ? -ESTALE : rc,
                                             .unique = header->unique };
    /* That fails only if the caller or the mount has gone. */
    (void)!write(fuse_session_fd(fs->session), &reply, reply.header.len);
}

void statx_or_dispatch(void *filesystem, const struct fuse_buf *request)
{
    struct filesystem *fs = filesystem;
    const struct fuse_in_header *header = request->mem;

    if (!(request->flags & FUSE_BUF_IS_FD) && header->opcode == OPCODE_STATX)
        fs_statx(fs, header);
    else
        fuse_session_process_buf(fs->session, request);
}

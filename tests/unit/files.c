/* The file interface without a mount, on a volume without nodes, and FUSE's replies without a
 * kernel.
 * sanitizers: asan tsan */
#include <linux/falloc.h>
#include <linux/fuse.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <pthread.h>
#include <sys/socket.h>
#include <unistd.h>

#include "admin/fsck/check.h"
#include "fs/filesystem.h"
#include "meta/acl.h"
#include "meta/internal.h"
#include "tests/support/database.h"
#include "util/json.h"
#include "util/mem.h"
#include "volume/parts.h"
#include "volume/volume.h"

static const struct caller root = { .umask = 022 };

struct fixture {
    char *dir;
    struct volume *volume;
    struct files *files;
};

static struct fixture fixture_new(bool follower)
{
    struct volume_seed seed = { .id = id_random(&system_os), .follower = follower };
    struct fixture fixture = { .dir = scratch_dir_new() };
    char *path = xasprintf("%s/volume", fixture.dir);
    struct error err;

    assert_ok(volume_create(&system_os, path, &seed, &fixture.volume, &err), &err);
    assert_ok(volume_finish(fixture.volume, &err), &err);
    fixture.files = volume_files(fixture.volume);
    free(path);
    return fixture;
}

static void fixture_inspect(struct fixture *fixture)
{
    const struct volume_options options = { .access = VOLUME_INSPECT };
    char *path = xstrdup(files_state_dir(fixture->files));
    struct error err;

    volume_close(fixture->volume);
    assert_ok(volume_open(&system_os, path, &options, &fixture->volume, &err), &err);
    fixture->files = volume_files(fixture->volume);
    free(path);
}

static void fixture_free(struct fixture *fixture)
{
    volume_close(fixture->volume);
    scratch_dir_remove(fixture->dir);
}

static struct inode make(struct files *files, uint64_t dir, const char *name, uint32_t mode)
{
    struct inode inode = { .mode = mode };

    assert_zero(files_make(files, &root, dir, name, NULL, &inode));
    return inode;
}

static uint64_t size_of(struct files *files, uint64_t ino)
{
    struct inode inode;

    assert_zero(files_getattr(files, ino, &inode));
    return inode.size;
}

static void assert_changes_refused(struct files *files, uint64_t ino)
{
    struct inode inode = { .mode = S_IFREG | 0600, .size = 1 };
    struct error err;
    uint64_t cloned;

    assert_int_equal(files_make(files, &root, META_ROOT, "new", NULL, &inode), -EROFS);
    assert_int_equal(files_link(files, ino, META_ROOT, "new", &inode), -EROFS);
    assert_int_equal(files_rename(files, META_ROOT, "file", META_ROOT, "new", META_RENAME_REPLACE),
                     -EROFS);
    assert_int_equal(files_unlink(files, META_ROOT, "file", false), -EROFS);
    assert_int_equal(files_setattr(files, ino, SET_MODE, &inode), -EROFS);
    assert_int_equal(files_setattr(files, ino, SET_SIZE, &inode), -EROFS);
    assert_int_equal(files_setxattr(files, &root, ino, "user.a", "b", 1, 0), -EROFS);
    assert_int_equal(files_removexattr(files, ino, "user.a"), -EROFS);
    assert_int_equal(files_write(files, ino, 0, "a", 1, NULL, &err), -EROFS);
    assert_int_equal(files_fallocate(files, ino, FALLOC_FL_PUNCH_HOLE, 0, 1), -EROFS);
    assert_int_equal(files_clone(files, ino, 0, ino, 1, 1, &cloned), -EROFS);
    assert_zero(files_lookup(files, META_ROOT, "file", &inode));
    assert_int_equal(inode.size, 0);
}

TEST(a_follower_refuses_every_change)
{
    struct fixture fixture = fixture_new(true);

    assert_changes_refused(fixture.files,
                           database_make(fixture.volume->shared.meta, META_ROOT, "file", S_IFREG));
    fixture_free(&fixture);
}

TEST(an_inspection_refuses_every_change_and_keeps_orphans)
{
    struct fixture fixture = fixture_new(false);
    uint64_t file = make(fixture.files, META_ROOT, "file", S_IFREG).ino;
    struct inode orphan = make(fixture.files, META_ROOT, "orphan", S_IFREG);
    struct error err;

    assert_zero(files_unlink(fixture.files, META_ROOT, "orphan", false));
    fixture_inspect(&fixture);
    assert_changes_refused(fixture.files, file);
    assert_ok(files_delete_orphans(fixture.files, &err), &err);
    assert_zero(files_getattr(fixture.files, orphan.ino, &orphan));
    fixture_free(&fixture);
}

static bool take_two_names(void *context, const char *name, uint64_t cookie,
                           const struct inode *inode)
{
    (void)name, (void)inode;
    return cookie <= FILES_LAST_DOT_COOKIE || ++*(int *)context <= 2;
}

static uint64_t mended_miscounts(bool follower)
{
    struct fixture fixture = fixture_new(follower);
    struct meta *meta = fixture.volume->shared.meta;
    json_t *request = json_pack("{s:b}", "local", true), *reply = json_object();
    struct error err;
    uint64_t mended;

    db_run(&meta->db, "UPDATE inode SET subdirectories = 5 WHERE ino = 1");
    assert_ok(meta_flush(meta, &err), &err);
    assert_ok(mend_volume(fixture.volume, request, reply, NULL, &err), &err);
    mended = json_count_at(reply, "mended");
    assert_int_equal(mended + json_count_at(reply, "damage"), 1);
    json_decref(reply);
    json_decref(request);
    fixture_free(&fixture);
    return mended;
}

TEST(the_checker_mends_only_a_volume_that_takes_changes)
{
    assert_int_equal(mended_miscounts(false), 1);
    assert_int_equal(mended_miscounts(true), 0);
}

TEST(a_listing_gives_references_only_to_the_entries_that_were_taken)
{
    struct fixture fixture = fixture_new(false);
    static const char *const names[] = { "a", "b", "c" };
    struct inode inodes[3];
    int offered = 0;

    for (size_t i = 0; i < 3; i++) {
        inodes[i] = make(fixture.files, META_ROOT, names[i], S_IFREG);
        files_forget(fixture.files, inodes[i].ino, 1);
    }
    assert_zero(files_list(fixture.files, META_ROOT, 0, take_two_names, &offered));
    for (size_t i = 0; i < 3; i++) {
        uint64_t ino = inodes[i].ino;

        assert_zero(files_unlink(fixture.files, META_ROOT, names[i], false));
        assert_int_equal(files_getattr(fixture.files, ino, &inodes[i]), i < 2 ? 0 : -ENOENT);
        files_forget(fixture.files, ino, 1);
        assert_int_equal(files_getattr(fixture.files, ino, &inodes[i]), -ENOENT);
    }
    fixture_free(&fixture);
}

struct race {
    struct files *files;
    atomic_bool over;
    atomic_uint found, deleted_early;
};

static void *look_up_until_over(void *context)
{
    struct race *race = context;
    struct inode inode;

    while (!race->over) {
        if (files_lookup(race->files, META_ROOT, "file", &inode) < 0)
            continue;
        race->found++;
        race->deleted_early += files_getattr(race->files, inode.ino, &inode) < 0;
        files_forget(race->files, inode.ino, 1);
    }
    return NULL;
}

TEST(an_inode_that_a_lookup_returns_outlives_a_concurrent_unlink)
{
    struct fixture fixture = fixture_new(false);
    struct race race = { .files = fixture.files };
    pthread_t threads[3];

    for (size_t i = 0; i < ARRAY_COUNT(threads); i++)
        assert_zero(pthread_create(&threads[i], NULL, look_up_until_over, &race));
    for (int round = 0; round < 20000 || race.found < 2000; round++) {
        files_forget(race.files, make(race.files, META_ROOT, "file", S_IFREG).ino, 1);
        assert_zero(files_unlink(race.files, META_ROOT, "file", false));
    }
    race.over = true;
    for (size_t i = 0; i < ARRAY_COUNT(threads); i++)
        pthread_join(threads[i], NULL);
    assert_int_equal(race.deleted_early, 0);
    assert_int_equal(database_totals(fixture.volume->shared.meta).inodes, 1);
    fixture_free(&fixture);
}

/* The owner and user 7 may do anything, the group may read, and others nothing. */
static struct buffer extended_acl(void)
{
    static const uint32_t entries[][3] = { { ACL_USER_OBJ, 7, 0 },
                                           { ACL_USER, 7, 7 },
                                           { ACL_GROUP_OBJ, 4, 0 },
                                           { ACL_MASK, 7, 0 },
                                           { ACL_OTHER, 0, 0 } };
    struct buffer acl = { 0 };

    buffer_put_u32(&acl, POSIX_ACL_XATTR_VERSION);
    for (size_t i = 0; i < ARRAY_COUNT(entries); i++) {
        buffer_put_u32(&acl, entries[i][0] | entries[i][1] << 16);
        buffer_put_u32(&acl, entries[i][2]);
    }
    return acl;
}

static uint32_t acl_mode_of(struct files *files, uint64_t ino)
{
    struct buffer acl = { 0 };
    uint32_t mode;

    assert_zero(files_getxattr(files, ino, ACL_ACCESS_NAME, &acl));
    mode = acl_permissions(&acl);
    buffer_free(&acl);
    return mode;
}

TEST(an_inherited_acl_follows_the_mode_and_a_refused_setattr_changes_nothing)
{
    struct fixture fixture = fixture_new(false);
    struct files *files = fixture.files;
    struct buffer acl = extended_acl();
    struct inode wanted = { .mode = 0640, .size = 5, .mtime.tv_nsec = -1 }, file;

    assert_zero(files_setxattr(files, &root, META_ROOT, ACL_DEFAULT_NAME, acl.data, acl.size, 0));
    file = make(files, META_ROOT, "file", S_IFREG | 0666);
    assert_int_equal(file.mode, S_IFREG | 0660);
    assert_int_equal(files_setattr(files, file.ino, SET_MODE | SET_SIZE | SET_MTIME, &wanted),
                     -EINVAL);
    assert_int_equal(acl_mode_of(files, file.ino), 0660);
    assert_int_equal(size_of(files, file.ino), 0);
    assert_zero(files_setattr(files, file.ino, SET_MODE | SET_SIZE, &wanted));
    assert_int_equal(acl_mode_of(files, file.ino), 0640);
    assert_int_equal(size_of(files, file.ino), 5);
    buffer_free(&acl);
    fixture_free(&fixture);
}

/* Has libfuse serve one request, and receives the body of its reply. */
static void ask(struct fuse_session *session, int socket, struct fuse_in_header header,
                const void *body, size_t body_bytes, void *reply, size_t reply_bytes)
{
    struct fuse_out_header result;
    struct iovec parts[] = { { &result, sizeof(result) }, { reply, reply_bytes } };
    struct buffer request = { 0 };

    header.len = (uint32_t)(sizeof(header) + body_bytes);
    header.unique = 1;
    buffer_put(&request, &header, sizeof(header));
    buffer_put(&request, body, body_bytes);
    fuse_session_process_buf(session,
                             &(struct fuse_buf){ .mem = request.data, .size = header.len });
    assert_int_equal(readv(socket, parts, 2), sizeof(result) + reply_bytes);
    assert_zero(result.error);
    buffer_free(&request);
}

/* A session whose kernel is the other end of a socket. */
static struct fuse_session *session_new(struct filesystem *fs, int *socket)
{
    const struct fuse_init_in init = { .major = FUSE_KERNEL_VERSION, .minor = 31 };
    struct fuse_args args = FUSE_ARGS_INIT(1, &program_invocation_short_name);
    struct fuse_session *session =
        fuse_session_new(&args, &filesystem_operations, sizeof(filesystem_operations), fs);
    struct fuse_init_out reply;
    char *path;
    int ends[2];

    assert_non_null(session);
    assert_zero(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends));
    path = xasprintf("/dev/fd/%d", ends[0]);
    assert_zero(fuse_session_mount(session, path));
    *socket = ends[1];
    ask(session, *socket, (struct fuse_in_header){ .opcode = FUSE_INIT }, &init, sizeof(init),
        &reply, sizeof(reply));
    fuse_opt_free_args(&args);
    free(path);
    return session;
}

/* Before Linux 6.17, cat(1) and cp(1) send one request for the whole file. */
TEST(a_copy_of_more_than_4_gib_reports_exactly_what_it_did)
{
    struct fixture fixture = fixture_new(false);
    struct filesystem fs = { .files = fixture.files };
    struct inode big = make(fs.files, META_ROOT, "big", S_IFREG);
    struct fuse_in_header header = { .opcode = FUSE_COPY_FILE_RANGE, .nodeid = big.ino };
    struct fuse_copy_file_range_in copy = {
        .nodeid_out = make(fs.files, META_ROOT, "copy", S_IFREG).ino,
        .len = UINT64_C(1) << 40,
    };
    struct fuse_write_out reply;
    int socket;
    struct fuse_session *session = session_new(&fs, &socket);

    big.size = 9 * GIB + 1;
    assert_zero(files_setattr(fs.files, big.ino, SET_SIZE, &big));
    do {
        ask(session, socket, header, &copy, sizeof(copy), &reply, sizeof(reply));
        copy.off_in = copy.off_out += reply.size;
        assert_int_equal(size_of(fs.files, copy.nodeid_out), copy.off_out);
    } while (reply.size > 0);
    assert_int_equal(copy.off_out, 9 * GIB + 1);
    fuse_session_destroy(session);
    close(socket);
    fixture_free(&fixture);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_follower_refuses_every_change),
        cmocka_unit_test(an_inspection_refuses_every_change_and_keeps_orphans),
        cmocka_unit_test(the_checker_mends_only_a_volume_that_takes_changes),
        cmocka_unit_test(a_listing_gives_references_only_to_the_entries_that_were_taken),
        cmocka_unit_test(an_inode_that_a_lookup_returns_outlives_a_concurrent_unlink),
        cmocka_unit_test(an_inherited_acl_follows_the_mode_and_a_refused_setattr_changes_nothing),
        cmocka_unit_test(a_copy_of_more_than_4_gib_reports_exactly_what_it_did),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

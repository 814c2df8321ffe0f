/* A whole volume on fakes of time, randomness, threads, the disk and the network. */
#include "tests/support/unit.h"

#include <fcntl.h>

#include "admin/nodes/create.h"
#include "commit/publisher.h"
#include "tests/support/fake/machine.h"
#include "tests/support/fake/network.h"
#include "tests/support/fake/scheduler.h"
#include "util/file.h"
#include "util/mem.h"
#include "volume/files/files.h"
#include "volume/recover.h"
#include "volume/snapshots.h"
#include "volume/volume.h"

#define STATE_DIR "/vol"
#define NODES 6
#define FILE_BYTES (300 * KIB)

struct world {
    struct network network;
    struct machine machines[2];
    struct os *os[2]; /* a process on each */
    struct address_list addresses;
    uint8_t content[FILE_BYTES];
    struct error err;
};

struct mounted {
    struct volume *volume;
    struct files *files;
};

static void make_volume(struct world *world, struct os *os)
{
    struct first_nodes first = { .addresses = &world->addresses, .shape = SHAPE_DEFAULT };
    struct volume_seed seed = { .id = id_random(os) };
    struct error *err = &world->err;
    struct volume *volume;

    assert_ok(layout_code(&first.shape, NODES, 0, &first.code, err), err);
    assert_ok(volume_create(os, STATE_DIR, &seed, &volume, err), err);
    assert_ok(nodes_create(volume, &first, NULL, err), err);
    volume_close(volume);
}

static struct world *world_new(uint64_t seed)
{
    struct world *world = xcalloc(1, sizeof(*world));
    const char *nodes = "http://server/{1..6}";

    scheduler_open(seed);
    network_open(&world->network);
    for (size_t i = 0; i < ARRAY_COUNT(world->machines); i++) {
        machine_init(&world->machines[i], &world->network, 8 * GIB);
        world->os[i] = &process_new(&world->machines[i])->os;
    }
    rng_fill(scheduler_rng(), world->content, FILE_BYTES);
    assert_ok(address_list_load(&world->addresses, NULL, &nodes, 1, &world->err), &world->err);
    for (size_t i = 0; i < NODES; i++)
        network_new_node(&world->network, world->addresses.items[i].location,
                         network_new_disk(&world->network, 64 * GIB));
    make_volume(world, world->os[0]);
    return world;
}

static void world_free(struct world *world)
{
    address_list_free(&world->addresses);
    for (size_t i = 0; i < ARRAY_COUNT(world->machines); i++)
        machine_destroy(&world->machines[i]);
    network_close(&world->network);
    scheduler_close();
    free(world);
}

static struct mounted mount(struct world *world, size_t machine)
{
    struct mounted mounted;

    assert_ok(volume_open(world->os[machine], STATE_DIR, &(struct volume_options){ 0 },
                          &mounted.volume, &world->err),
              &world->err);
    mounted.files = volume_files(mounted.volume);
    volume_start(mounted.volume);
    return mounted;
}

static void unmount(struct mounted mounted)
{
    volume_close(mounted.volume);
}

static void write_file(struct world *world, struct mounted mounted, const char *name)
{
    struct inode inode = { .mode = S_IFREG | 0644 };

    assert_int_equal(
        files_make(mounted.files, &(struct caller){ 0 }, META_ROOT, name, NULL, &inode), 0);
    assert_ok(
        files_write(mounted.files, inode.ino, 0, world->content, FILE_BYTES, NULL, &world->err),
        &world->err);
}

static void assert_file(struct world *world, struct mounted mounted, const char *name)
{
    struct file_read reading = { .bytes = FILE_BYTES };
    struct inode inode;
    size_t at = 0;

    assert_int_equal(files_lookup(mounted.files, META_ROOT, name, &inode), 0);
    reading.ino = inode.ino;
    assert_ok(files_read(mounted.files, &reading, &world->err), &world->err);
    for (size_t i = 0; i < reading.piece_count; at += reading.pieces[i++].iov_len)
        assert_memory_equal(reading.pieces[i].iov_base, world->content + at,
                            reading.pieces[i].iov_len);
    assert_int_equal(at, FILE_BYTES);
    files_read_end(mounted.files, &reading);
}

static void recover(struct world *world, size_t machine)
{
    struct recovery recovery = { .os = world->os[machine],
                                 .dir = STATE_DIR,
                                 .addresses = &world->addresses };
    struct buffer report = { 0 };

    assert_ok(recover_volume(&recovery, &report, NULL, &world->err), &world->err);
    buffer_free(&report);
}

/* Nobody asks for a commit: only time passes. Returns a digest of all requests to the nodes. */
static uint64_t write_wait_and_recover(uint64_t seed)
{
    struct world *world = world_new(seed);
    struct mounted mounted = mount(world, 0);
    uint64_t digest;

    write_file(world, mounted, "file");
    os_sleep_ms(world->os[0], 2 * MINUTE_MS);
    unmount(mounted);
    recover(world, 1);
    mounted = mount(world, 1);
    assert_file(world, mounted, "file");
    unmount(mounted);
    digest = world->network.digest;
    world_free(world);
    return digest;
}

TEST(the_background_commit_suffices_to_recover_on_another_machine)
{
    for (uint64_t seed = 1; seed <= 5; seed++)
        write_wait_and_recover(seed);
}

TEST(a_seed_decides_every_request)
{
    uint64_t digest = write_wait_and_recover(7);

    assert_int_equal(write_wait_and_recover(7), digest);
    assert_int_not_equal(write_wait_and_recover(8), digest);
}

/* Writes "old", syncs it, writes "new" over it, and cuts the power. Returns what is left. */
static char cut_after_overwriting(uint64_t seed, bool synced)
{
    struct machine machine;
    struct os *os;
    char left = 0;
    int fd;

    scheduler_open(seed);
    machine_init(&machine, NULL, MIB);
    os = &process_new(&machine)->os;
    fd = os_open(os, "/file", O_RDWR | O_CREAT);
    assert_int_equal(pwrite_full(os, fd, "old", 3, 0), 0);
    assert_int_equal(os_fsync(os, fd), 0);
    assert_int_equal(file_sync_dir(os, "/", NULL), 0);
    assert_int_equal(pwrite_full(os, fd, "new", 3, 0), 0);
    if (synced)
        assert_int_equal(os_fsync(os, fd), 0);
    machine_cut_power(&machine);
    os = &process_new(&machine)->os;
    assert_int_equal(pread_full(os, os_open(os, "/file", O_RDONLY), &left, 1, 0), 0);
    machine_destroy(&machine);
    scheduler_close();
    return left;
}

TEST(a_power_cut_keeps_what_was_fsynced_and_may_lose_the_rest)
{
    unsigned lost = 0;

    for (uint64_t seed = 1; seed <= 20; seed++) {
        assert_int_equal(cut_after_overwriting(seed, true), 'n');
        lost += cut_after_overwriting(seed, false) == 'o';
    }
    assert_in_range(lost, 1, 19);
}

/* Recovers into a new directory, and returns the number of a file that is made there. */
static uint64_t recover_and_make_file(struct world *world, unsigned round, bool synced)
{
    char *dir = xasprintf("/round-%u", round);
    struct recovery recovery = { .os = world->os[1], .dir = dir, .addresses = &world->addresses };
    struct inode inode = { .mode = S_IFREG | 0644 };
    struct buffer report = { 0 };
    struct error *err = &world->err;
    struct volume *volume;

    assert_ok(recover_volume(&recovery, &report, NULL, err), err);
    assert_ok(volume_open(recovery.os, dir, &(struct volume_options){ 0 }, &volume, err), err);
    assert_int_equal(
        files_make(volume_files(volume), &(struct caller){ 0 }, META_ROOT, dir + 1, NULL, &inode),
        0);
    if (synced)
        assert_ok(publisher_sync(volume->publisher, NULL, err), err);
    volume_close(volume);
    buffer_free(&report);
    free(dir);
    return inode.ino;
}

TEST(inode_numbers_rise_by_little_at_each_recovery)
{
    struct world *world = world_new(1);
    uint64_t last = 0;

    for (unsigned round = 0; round < 20; round++) {
        uint64_t ino = recover_and_make_file(world, round, round % 3 == 0);

        assert_in_range(ino - last, 1 << 22, (1 << 22) + (1 << 16));
        last = ino;
    }
    world_free(world);
}

/* A virtual machine that is put back to a snapshot. The same seed brings a second writer to the
 * same instant. The nodes then get the heads that the first went on to send, and its clock moves.
 */
static struct {
    struct world *world;
    uint64_t requests_left; /* until that instant */
    struct later_file {
        size_t node;
        char *path;
        struct buffer contents;
    } files[16 * NODES];
    size_t count;
    unsigned sent_again, replaced;
} snapshot;

static struct node_disk *disk_of(struct world *world, size_t node)
{
    return network_find_node(&world->network, world->addresses.items[node].location)->disk;
}

static void keep_commit_files(struct world *world, size_t node)
{
    const struct node_disk *disk = disk_of(world, node);

    for (const struct node_file *file = disk->files; file < disk->files + disk->count; file++) {
        struct later_file *kept = &snapshot.files[snapshot.count];

        if (!strstr(file->path, "/head-") && !strstr(file->path, "/roster-"))
            continue;
        assert_true(snapshot.count++ < ARRAY_COUNT(snapshot.files));
        *kept = (struct later_file){ node, .path = xstrdup(file->path) };
        buffer_put(&kept->contents, file->contents->data, file->contents->size);
    }
}

static void revert(struct world *world)
{
    for (struct later_file *file = snapshot.files; file < snapshot.files + snapshot.count; file++) {
        struct blob *blob = network_new_blob(&world->network, file->contents.size);

        memcpy(blob->data, file->contents.data, blob->size);
        assert_int_equal(node_disk_put(disk_of(world, file->node), file->path, blob, 0), 0);
    }
    world->machines[0].wall_offset_us += HOUR_MS * 1000;
}

static void watch_for_the_snapshot(const struct message *message)
{
    if (snapshot.requests_left > 0) {
        if (--snapshot.requests_left == 0)
            revert(snapshot.world);
        return;
    }
    for (struct later_file *file = snapshot.files; file < snapshot.files + snapshot.count; file++) {
        if (message->method == METHOD_PUT && strstr(message->path, "/head-") &&
            strcmp(message->path, file->path) == 0) {
            snapshot.sent_again++;
            snapshot.replaced +=
                message->body->size != file->contents.size ||
                memcmp(message->body->data, file->contents.data, file->contents.size) != 0;
        }
    }
}

/* Returns the result of a mount's second commit. Without a `revert_at`, it counts its requests. */
static int commit_twice(uint64_t revert_at, uint64_t *requests)
{
    struct world *world = snapshot.world = world_new(1);
    struct mounted mounted;
    uint64_t before;
    int rc;

    assert_ok(volume_open(world->os[0], STATE_DIR, &(struct volume_options){ 0 }, &mounted.volume,
                          &world->err),
              &world->err);
    mounted.files = volume_files(mounted.volume);
    write_file(world, mounted, "first");
    assert_ok(publisher_sync(mounted.volume->publisher, NULL, &world->err), &world->err);
    write_file(world, mounted, "second");
    before = world->network.requests;
    snapshot.requests_left = revert_at;
    world->network.watch = revert_at ? watch_for_the_snapshot : NULL;
    rc = publisher_sync(mounted.volume->publisher, NULL, &world->err);
    if (!revert_at)
        *requests = world->network.requests - before;
    for (size_t node = 0; !revert_at && node < NODES; node++)
        keep_commit_files(world, node);
    unmount(mounted);
    world_free(world);
    return rc;
}

TEST(a_writer_put_back_to_any_instant_of_a_commit_replaces_no_head)
{
    unsigned stale = 0;
    uint64_t requests;

    assert_int_equal(commit_twice(0, &requests), 0);
    for (uint64_t at = 1; at <= requests; at++)
        stale += commit_twice(at, NULL) == -ESTALE;
    assert_int_equal(snapshot.replaced, 0);
    assert_true(stale > 0 && snapshot.sent_again > 0);
    for (size_t i = 0; i < snapshot.count; i++) {
        free(snapshot.files[i].path);
        buffer_free(&snapshot.files[i].contents);
    }
}

/* Unlike mount(), it probes and commits so seldom that hours pass quickly. */
static struct mounted mount_scheduled(struct world *world, size_t machine)
{
    const char *const settings[] = { "snapshots=3 hourly", "probe_interval=1h",
                                     "commit_interval=20m" };
    struct mounted mounted = mount(world, machine);

    assert_ok(volume_set(mounted.volume, settings, ARRAY_COUNT(settings), &world->err),
              &world->err);
    os_sleep_ms(world->os[machine], MINUTE_MS);
    return mounted;
}

static uint64_t count_snapshots(struct mounted mounted)
{
    struct snapshot_status status;

    assert_int_equal(snapshots_status(mounted.volume->snapshots, &status, NULL), 0);
    return status.count;
}

/* Returns how many snapshots there are then. */
static uint64_t pass_hours(struct mounted mounted, unsigned hours, bool busy)
{
    for (; hours > 0; hours--) {
        if (busy)
            assert_int_equal(files_setattr(mounted.files, META_ROOT, 0, &(struct inode){ 0 }), 0);
        os_sleep_ms(mounted.volume->shared.os, HOUR_MS);
    }
    return count_snapshots(mounted);
}

TEST(scheduled_snapshots_expire_by_time_that_has_surely_passed)
{
    struct world *world = world_new(1);
    struct mounted mounted = mount_scheduled(world, 0);
    struct snapshot manual;

    assert_int_equal(pass_hours(mounted, 4, false), 1);
    assert_ok(snapshots_create(mounted.volume->snapshots, "manual", &manual, &world->err),
              &world->err);
    /* The first has served for those hours too, so it is still young. */
    assert_int_equal(pass_hours(mounted, 2, true), 1 + 3);

    world->machines[0].wall_offset_us += YEAR_MS * 1000;
    os_sleep_ms(world->os[0], 2 * MINUTE_MS);
    assert_int_equal(count_snapshots(mounted), 1 + 3);
    unmount(mounted);
    world->machines[0].wall_offset_us += YEAR_MS * 1000;
    mounted = mount_scheduled(world, 0);
    assert_int_equal(count_snapshots(mounted), 1 + 3);

    assert_ok(publisher_sync(mounted.volume->publisher, NULL, &world->err), &world->err);
    unmount(mounted);
    recover(world, 1);
    mounted = mount_scheduled(world, 1);
    assert_int_equal(count_snapshots(mounted), 1 + 3);
    assert_int_equal(pass_hours(mounted, 4, false), 1 + 1);
    assert_ok(snapshots_find(mounted.volume->snapshots, "manual", &manual, &world->err),
              &world->err);
    unmount(mounted);
    world_free(world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_background_commit_suffices_to_recover_on_another_machine),
        cmocka_unit_test(a_seed_decides_every_request),
        cmocka_unit_test(a_power_cut_keeps_what_was_fsynced_and_may_lose_the_rest),
        cmocka_unit_test(inode_numbers_rise_by_little_at_each_recovery),
        cmocka_unit_test(a_writer_put_back_to_any_instant_of_a_commit_replaces_no_head),
        cmocka_unit_test(scheduled_snapshots_expire_by_time_that_has_surely_passed),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

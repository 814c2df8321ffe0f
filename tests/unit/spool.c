/* sanitizers: asan tsan */
#include "backend/spool.h"

#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/support/unit.h"
#include "util/file.h"
#include "util/mem.h"
#include "util/rng.h"

#define FRAME_BYTES (16 * KIB)
#define DATA_BYTES (5 * MIB)
#define SEED 7

static char dir[] = "/tmp/liquidfs-spool.XXXXXX", *path;
static uint8_t data[DATA_BYTES];
static struct error err;

static struct spool *create_with(size_t bytes)
{
    struct spool *spool;

    unlink(path);
    assert_ok(spool_create(&system_os, path, SEED, &spool, &err), &err);
    assert_ok(spool_append(spool, data, bytes, &err), &err);
    return spool;
}

static struct spool *reopen(struct spool *spool, uint64_t seed, struct spool_mark mark)
{
    spool_close(spool);
    assert_ok(spool_open(&system_os, path, seed, &mark, &spool, &err), &err);
    return spool;
}

/* Returns the read's result; bytes that it does give must be right. */
static int read_back(struct spool *spool, uint64_t offset, size_t bytes)
{
    uint8_t *out = xmalloc(bytes + 1);
    struct error why;
    int rc = spool_read(spool, offset, out, bytes, &why);

    assert_true(rc < 0 || memcmp(out, data + offset, bytes) == 0);
    free(out);
    return rc;
}

static void flip_stored_byte(uint64_t offset)
{
    int fd = open(path, O_RDWR);
    uint8_t byte;

    assert_int_equal(pread_full(&system_os, fd, &byte, 1, offset), 0);
    byte ^= 1;
    assert_int_equal(pwrite_full(&system_os, fd, &byte, 1, offset), 0);
    close(fd);
}

TEST(any_range_reads_back_after_appends_of_any_size)
{
    const size_t sizes[] = { 0,           1,   FRAME_BYTES - 1,    FRAME_BYTES, 5, 3 * MIB,
                             FRAME_BYTES, 100, 3 * FRAME_BYTES + 1 };
    struct spool *spool = create_with(0);
    struct rng rng = { 1 };
    size_t size = 0;

    for (size_t i = 0; i < 100; i++) {
        size_t bytes = i < ARRAY_COUNT(sizes) ? sizes[i] : rng_below(&rng, FRAME_BYTES);
        size_t offset = rng_below(&rng, size + 1);

        assert_ok(spool_append(spool, data + size, bytes, &err), &err);
        size += bytes;
        assert_int_equal(spool_mark(spool).size, size);
        assert_int_equal(read_back(spool, offset, size - offset), 0);
    }
    assert_ok(spool_sync(spool, &err), &err);
    spool = reopen(spool, SEED, spool_mark(spool));
    assert_int_equal(read_back(spool, 0, size), 0);
    assert_int_equal(read_back(spool, size, 1), -EBADMSG);
    assert_int_equal(spool_append(spool, data, 1, &err), -EBADF);
    spool_close(spool);
}

TEST(an_earlier_mark_holds_whatever_became_of_later_bytes)
{
    struct spool *spool = create_with(FRAME_BYTES + 100);
    struct spool_mark mark = spool_mark(spool);

    assert_ok(spool_append(spool, data + mark.size, 2 * FRAME_BYTES, &err), &err);
    flip_stored_byte(mark.size + 8);
    spool = reopen(spool, SEED, mark);
    assert_int_equal(read_back(spool, 0, mark.size), 0);
    spool_close(spool);
}

TEST(damage_is_found_and_spares_the_other_frames)
{
    const size_t size = 2 * FRAME_BYTES + 100;
    const uint64_t places[] = { FRAME_BYTES + 8, 2 * FRAME_BYTES + 15, size + 15 };

    for (size_t i = 0; i < ARRAY_COUNT(places); i++) {
        struct spool *spool = create_with(size);

        flip_stored_byte(places[i]);
        assert_int_equal(read_back(spool, 0, size), -EBADMSG);
        assert_int_equal(read_back(spool, 0, FRAME_BYTES), 0);
        spool_close(spool);
    }
}

TEST(a_swapped_or_shortened_file_is_refused)
{
    struct spool *spool = create_with(2 * FRAME_BYTES + 100);
    struct spool_mark mark = spool_mark(spool);

    spool = reopen(spool, SEED + 1, mark);
    assert_int_equal(read_back(spool, 0, 1), -EBADMSG);
    assert_int_equal(read_back(spool, mark.size - 1, 1), -EBADMSG);
    assert_int_equal(truncate(path, FRAME_BYTES + 50), 0);
    spool = reopen(spool, SEED, mark);
    assert_int_equal(read_back(spool, 0, FRAME_BYTES), 0);
    assert_int_equal(read_back(spool, FRAME_BYTES, 1), -EBADMSG);
    spool_close(spool);
    assert_int_equal(spool_create(&system_os, path, SEED, &spool, &err), -EEXIST);
}

TEST(a_failed_append_changes_nothing)
{
    struct spool *spool = create_with(100);
    struct rlimit usual, tight;
    int rc;

    getrlimit(RLIMIT_FSIZE, &usual);
    tight = (struct rlimit){ .rlim_cur = 3 * FRAME_BYTES, .rlim_max = usual.rlim_max };
    signal(SIGXFSZ, SIG_IGN);
    setrlimit(RLIMIT_FSIZE, &tight);
    rc = spool_append(spool, data + MIB, MIB + 7, &err);
    setrlimit(RLIMIT_FSIZE, &usual);
    assert_int_equal(rc, -EFBIG);
    assert_int_equal(spool_mark(spool).size, 100);
    assert_int_equal(read_back(spool, 0, 100), 0);
    assert_ok(spool_append(spool, data + 100, 4 * FRAME_BYTES, &err), &err);
    assert_int_equal(read_back(spool, 0, 100 + 4 * FRAME_BYTES), 0);
    spool_close(spool);
}

static void *append_in_pieces(void *spool)
{
    for (size_t size = 0; size < 2000000; size += 5000)
        assert_int_equal(spool_append(spool, data + size, 5000, NULL), 0);
    return NULL;
}

TEST(the_tail_can_be_read_while_it_grows)
{
    struct spool *spool;
    pthread_t appender;

    assert_ok(spool_create_temporary(&system_os, dir, &spool, &err), &err);
    pthread_create(&appender, NULL, append_in_pieces, spool);
    for (uint64_t size = 0; size < 2000000;) {
        size = spool_mark(spool).size;
        assert_int_equal(read_back(spool, size - MIN(size, 100), MIN(size, 100)), 0);
    }
    pthread_join(appender, NULL);
    spool_close(spool);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_range_reads_back_after_appends_of_any_size),
        cmocka_unit_test(an_earlier_mark_holds_whatever_became_of_later_bytes),
        cmocka_unit_test(damage_is_found_and_spares_the_other_frames),
        cmocka_unit_test(a_swapped_or_shortened_file_is_refused),
        cmocka_unit_test(a_failed_append_changes_nothing),
        cmocka_unit_test(the_tail_can_be_read_while_it_grows),
    };
    int failures;

    if (!mkdtemp(dir))
        return 1;
    path = xasprintf("%s/spool", dir);
    rng_fill(&(struct rng){ 0 }, data, sizeof(data));
    failures = cmocka_run_group_tests(tests, NULL, NULL);
    unlink(path);
    return rmdir(dir) < 0 || failures;
}

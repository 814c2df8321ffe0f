/* The cache's pages, its disk level, and the policy of read-ahead.
 * sanitizers: asan tsan */
#include <pthread.h>

#include "tests/support/unit.h"
#include "util/clock.h"
#include "util/mem.h"
#include "util/rng.h"
#include "volume/cache/cache.h"
#include "volume/cache/disk.h"
#include "volume/cache/limiter.h"
#include "volume/cache/streams.h"

#define THREADS 4

static const struct cache_object object = { .id = 7, .stamp = 1, .size = 16 * MIB + 1234 };

static uint8_t byte_at(const struct cache_object *of, uint64_t offset)
{
    return (uint8_t)(of->stamp + offset + offset / 251);
}

/* Delivers a reservation up to `end`, in pieces that do not line up with sectors. */
static void fill(struct cache *cache, struct cache_span *reservation, uint64_t end)
{
    uint8_t piece[5000];

    for (uint64_t at = reservation->offset, next; at < end; at = next) {
        next = MIN(MIN(at + sizeof(piece), round_up(at + 1, CACHE_PAGE_BYTES)), end);
        for (uint64_t i = at; i < next; i++)
            piece[i - at] = byte_at(&reservation->object, i);
        cache_fill(cache, reservation, at, piece, next - at);
    }
}

static void fetch(struct cache *cache, uint64_t offset, uint64_t end)
{
    struct cache_span reservation;

    if (cache_reserve(cache, &object, offset, end, false, &reservation)) {
        fill(cache, &reservation, reservation.end);
        cache_release(cache, &reservation);
    }
}

static bool has_right_bytes(const struct cache_span *span)
{
    uint64_t at = span->offset;

    for (size_t i = 0; i < span->count; i++) {
        struct iovec piece = span_piece(span, i);

        for (size_t j = 0; j < piece.iov_len; j++)
            if (((uint8_t *)piece.iov_base)[j] != byte_at(&span->object, at++))
                return false;
    }
    return at == span->end;
}

static enum span_state state_of(struct cache *cache, const struct cache_object *of, uint64_t offset,
                                uint64_t end)
{
    enum span_state state;
    struct cache_span span;

    assert_int_equal(cache_pin(cache, of, offset, end, &span), 0);
    state = cache_state(cache, &span);
    assert_true(state != SPAN_READY || has_right_bytes(&span));
    cache_release(cache, &span);
    return state;
}

TEST(a_reservation_covers_only_the_sectors_that_nobody_has)
{
    _Atomic int64_t limit = 4 * MIB;
    struct cache *cache = cache_new(&system_os, &limit);
    struct cache_span first, second;

    assert_true(cache_reserve(cache, &object, 5000, 5001, false, &first));
    assert_int_equal(first.offset, 4096);
    assert_int_equal(first.end, 8192);
    assert_false(cache_reserve(cache, &object, 4096, 8192, false, &second));
    assert_true(cache_reserve(cache, &object, 6000, 100000, false, &second));
    assert_int_equal(second.offset, 8192);
    fill(cache, &second, second.end);
    assert_int_equal(state_of(cache, &object, 8192, 100000), SPAN_READY);
    assert_int_equal(state_of(cache, &object, 8191, 100000), SPAN_PENDING);
    cache_release(cache, &first);
    assert_int_equal(state_of(cache, &object, 8191, 100000), SPAN_MISSING);
    cache_release(cache, &second);
    cache_free(cache);
}

TEST(an_id_that_stands_for_other_bytes_misses)
{
    _Atomic int64_t limit = 4 * MIB;
    struct cache *cache = cache_new(&system_os, &limit);
    struct cache_object other = object;

    other.stamp++;
    fetch(cache, object.size - 10, object.size);
    assert_int_equal(state_of(cache, &object, object.size - 10, object.size), SPAN_READY);
    assert_int_equal(state_of(cache, &other, object.size - 10, object.size), SPAN_MISSING);
    cache_free(cache);
}

TEST(a_wait_ends_with_its_page_and_not_with_the_reservation)
{
    _Atomic int64_t limit = 4 * MIB;
    struct cache *cache = cache_new(&system_os, &limit);
    struct cache_span reservation, early, late;

    assert_true(cache_reserve(cache, &object, 0, MIB, true, &reservation));
    assert_int_equal(cache_pin(cache, &object, 0, 100, &early), 0);
    assert_int_equal(cache_pin(cache, &object, MIB - 100, MIB, &late), 0);
    fill(cache, &reservation, CACHE_PAGE_BYTES);
    assert_int_equal(cache_await(cache, &early, HOUR_MS, NULL), 0);
    assert_int_equal(cache_await(cache, &late, 0, NULL), -ETIMEDOUT);
    assert_int_equal(cache_await(cache, &late, HOUR_MS, &(struct cancel){ .raised = true }),
                     -EINTR);
    cache_release(cache, &reservation);
    assert_int_equal(cache_await(cache, &late, HOUR_MS, NULL), -ENODATA);
    cache_release(cache, &early);
    cache_release(cache, &late);
    cache_free(cache);
}

TEST(the_limit_holds_and_read_ahead_leaves_room_for_readers)
{
    _Atomic int64_t limit = 4 * MIB;
    struct cache *cache = cache_new(&system_os, &limit);
    struct cache_span reservation, span;

    assert_true(cache_reserve(cache, &object, 0, object.size, true, &reservation));
    assert_int_equal(reservation.end, 3 * MIB);
    assert_int_equal(cache_pin(cache, &object, 8 * MIB, 9 * MIB + 1, &span), -ENOBUFS);
    assert_int_equal(state_of(cache, &object, 8 * MIB, 9 * MIB), SPAN_MISSING);
    assert_int_equal(cache_used_bytes(cache), 4 * MIB);
    cache_release(cache, &reservation);
    limit = 2 * MIB;
    assert_int_equal(cache_used_bytes(cache), 2 * MIB);
    cache_free(cache);
}

TEST(a_page_in_repeated_use_outlives_a_scan)
{
    _Atomic int64_t limit = 2 * MIB;
    struct cache *cache = cache_new(&system_os, &limit);

    fetch(cache, 0, CACHE_PAGE_BYTES);
    for (uint64_t at = MIB; at < 8 * MIB; at += MIB / 2) {
        assert_int_equal(state_of(cache, &object, 0, CACHE_PAGE_BYTES), SPAN_READY);
        fetch(cache, at, at + MIB / 2);
    }
    assert_int_equal(state_of(cache, &object, MIB, MIB + 1), SPAN_MISSING);
    cache_free(cache);
}

TEST(a_scan_that_is_read_once_reuses_its_own_pages)
{
    _Atomic int64_t limit = 64 * MIB;
    struct cache *cache = cache_new(&system_os, &limit);
    struct cache_span span;

    for (uint64_t at = 0; at < 8 * MIB; at += MIB) {
        fetch(cache, at, at + 2 * MIB);
        assert_int_equal(cache_pin(cache, &object, at, at + MIB, &span), 0);
        assert_true(has_right_bytes(&span));
        span.read_once = true;
        cache_release(cache, &span);
    }
    assert_int_equal(cache_used_bytes(cache), 2 * MIB);
    cache_free(cache);
}

struct racer {
    struct cache *cache;
    _Atomic int64_t *limit;
    struct rng rng;
    unsigned right, wrong;
};

static void *race(void *context)
{
    struct racer *racer = context;

    for (int i = 0; i < 150; i++) {
        uint64_t offset = rng_below(&racer->rng, 5 * MIB);
        uint64_t end = offset + 1 + rng_below(&racer->rng, 100 * KIB);
        struct cache_span span, reservation;

        *racer->limit = i % 50 < 40 ? 4 * MIB : 2 * MIB;
        if (cache_reserve(racer->cache, &object, end, end + 100 * KIB, true, &reservation)) {
            fill(racer->cache, &reservation,
                 i % 3 ? reservation.end : (reservation.offset + reservation.end) / 2);
            cache_release(racer->cache, &reservation);
        }
        if (cache_pin(racer->cache, &object, offset, end, &span) < 0)
            continue;
        fetch(racer->cache, offset, end);
        if (cache_await(racer->cache, &span, HOUR_MS, NULL) == 0)
            ++*(has_right_bytes(&span) ? &racer->right : &racer->wrong);
        span.read_once = i % 2;
        cache_release(racer->cache, &span);
    }
    return NULL;
}

TEST(racing_readers_see_only_right_bytes)
{
    _Atomic int64_t limit = 4 * MIB;
    struct cache *cache = cache_new(&system_os, &limit);
    struct racer racers[THREADS];
    pthread_t threads[THREADS];

    for (size_t i = 0; i < THREADS; i++) {
        racers[i] = (struct racer){ .cache = cache, .limit = &limit, .rng = { i } };
        assert_int_equal(pthread_create(&threads[i], NULL, race, &racers[i]), 0);
    }
    for (size_t i = 0; i < THREADS; i++) {
        pthread_join(threads[i], NULL);
        assert_int_equal(racers[i].wrong, 0);
        assert_in_range(racers[i].right, 100, 150);
    }
    cache_free(cache);
}

TEST(the_disk_keeps_the_newest_pages)
{
    _Atomic int64_t limit = 3 * CACHE_PAGE_BYTES;
    struct disk_cache *disk =
        disk_cache_new(&system_os, getenv("TMPDIR") ? getenv("TMPDIR") : "/tmp", &limit);
    uint64_t found;

    for (uint64_t key = 1; key <= 5; key++)
        disk_cache_put(disk, key, (const uint8_t *)&key, sizeof(key));
    for (uint64_t key = 1; key <= 5; key++) {
        assert_int_equal(disk_cache_get(disk, key, (uint8_t *)&found, sizeof(found)), key > 2);
        assert_true(key <= 2 || found == key);
    }
    limit = 0;
    assert_int_equal(disk_cache_used_bytes(disk), 0);
    assert_false(disk_cache_has(disk, 5));
    disk_cache_free(disk);
}

TEST(wide_reads_take_turns_and_narrow_ones_pass)
{
    struct limiter *limiter = limiter_new(&system_os);
    int64_t timeout_ms = 1;

    for (int i = 0; i < 3; i++)
        assert_int_equal(limiter_enter(limiter, 268, &timeout_ms, NULL), 0);
    assert_int_equal(limiter_enter(limiter, 268, &timeout_ms, NULL), -ETIMEDOUT);
    assert_int_equal(limiter_enter(limiter, 268, &timeout_ms, &(struct cancel){ .raised = true }),
                     -EINTR);
    assert_int_equal(limiter_enter(limiter, 2, &timeout_ms, NULL), 0);
    limiter_leave(limiter, 268);
    limiter_leave(limiter, 268);
    assert_int_equal(limiter_enter(limiter, 2150, &timeout_ms, NULL), 0);
    limiter_free(limiter);
}

static struct window_limits paper_limits(void)
{
    return window_limits(268, false, 192 * MIB);
}

static struct readahead_plan read_file(struct streams *streams, uint64_t ino, uint64_t offset,
                                       uint64_t bytes, int64_t now_ms)
{
    struct window_limits limits = paper_limits();

    return streams_read_file(streams, &limits,
                             &(struct stream_read){ ino, GIB, offset, offset + bytes, now_ms });
}

TEST(a_stream_is_covered_once_by_windows_that_grow)
{
    struct streams *streams = xcalloc(1, sizeof(*streams));
    uint64_t covered = 0, largest = 0;

    for (uint64_t i = 0; i < GIB / MIB; i++) {
        /* Neighbours change places, as they do between the kernel and several threads. */
        uint64_t offset = (i < 4 ? i : i ^ 1) * MIB;
        struct readahead_plan plan = read_file(streams, 2, offset, MIB, 0);

        if (plan.offset < plan.end) {
            assert_int_equal(plan.offset, covered);
            covered = plan.end;
            largest = MAX(largest, plan.window_bytes);
        }
        assert_in_range(covered, offset + MIB, offset + 2 * MIB + paper_limits().budget_bytes);
    }
    assert_int_equal(covered, GIB);
    assert_int_equal(largest, 32 * MIB);
    free(streams);
}

/* The longest round of requests that files are advised, if each is read at a MiB in `step_ms`. */
static uint64_t longest_round_bytes(uint64_t files, int64_t step_ms)
{
    struct streams *streams = xcalloc(1, sizeof(*streams));
    uint64_t longest = 0;

    for (uint64_t i = 0; i < 500 * files; i++) {
        uint64_t step = i / files;
        struct readahead_plan plan =
            read_file(streams, 2 + i % files, step * MIB, MIB, (int64_t)step * step_ms);

        if (step > 100)
            longest = MAX(longest, plan.window_bytes + plan.beyond_bytes);
    }
    free(streams);
    return longest;
}

TEST(only_a_fast_stream_that_is_alone_asks_beyond_its_window)
{
    assert_int_equal(longest_round_bytes(1, 2), 268 * MIB);
    assert_int_equal(longest_round_bytes(1, 100), paper_limits().max_bytes);
    assert_in_range(longest_round_bytes(2, 2), MIB, paper_limits().max_bytes);
}

TEST(random_reads_and_headers_start_nothing)
{
    struct streams *streams = xcalloc(1, sizeof(*streams));
    struct rng rng = { 1 };

    for (uint64_t i = 0; i < 20000; i++) {
        uint64_t bytes = i % 2 ? 4 * KIB : 128 * KIB;
        struct readahead_plan random =
            read_file(streams, 2, MIB + rng_below(&rng, GIB / 2), bytes, 0);
        struct readahead_plan header = read_file(streams, 3 + i, 0, 64 * KIB, 0);

        assert_int_equal(random.end, random.offset);
        assert_int_equal(header.end, header.offset);
    }
    free(streams);
}

TEST(many_streams_in_one_file_survive_random_reads)
{
    struct streams *streams = xcalloc(1, sizeof(*streams));
    struct rng rng = { 1 };
    uint64_t covered[16] = { 0 };

    for (uint64_t step = 0; step < 20; step++) {
        for (size_t i = 0; i < ARRAY_COUNT(covered); i++) {
            uint64_t offset = (32 * i + step) * MIB;
            struct readahead_plan plan = read_file(streams, 2, offset, MIB, 0);

            covered[i] = MAX(covered[i], plan.end);
            assert_true(step < 2 || covered[i] >= offset + MIB);
        }
        for (int i = 0; step >= 2 && i < 100; i++)
            read_file(streams, 2, GIB / 2 + rng_below(&rng, GIB / 4), 4 * KIB, 0);
    }
    free(streams);
}

TEST(a_thousand_streams_share_the_budget)
{
    struct streams *streams = xcalloc(1, sizeof(*streams));
    uint64_t covered[1000] = { 0 }, ahead = 0, end = 8 * MIB;

    for (uint64_t offset = 0; offset < end; offset += MIB / 2) {
        for (size_t i = 0; i < ARRAY_COUNT(covered); i++) {
            struct readahead_plan plan =
                read_file(streams, 2 + i, offset, MIB / 2, (int64_t)offset / 1000);

            covered[i] = MAX(covered[i], plan.end);
        }
    }
    for (size_t i = 0; i < ARRAY_COUNT(covered); i++)
        ahead += MAX(covered[i], end) - end;
    assert_in_range(ahead, 0, paper_limits().budget_bytes);
    /* Alone again, one of them gets it all. */
    assert_int_equal(read_file(streams, 2, end, MIB, HOUR_MS).window_bytes, 32 * MIB);
    free(streams);
}

/* Reads 4,000 files of 16 KiB, each moved by up to `disorder` places. Gives how many had been asked
 * for before their turn, and how many bytes were asked for. */
static uint64_t read_small_files(uint64_t disorder, uint64_t *asked_bytes)
{
    const uint64_t file_bytes = 16 * KIB, files = 16000;
    struct streams *streams = xcalloc(1, sizeof(*streams));
    struct window_limits limits = paper_limits();
    bool *asked = xcalloc(files, sizeof(*asked));
    struct rng rng = { 1 };
    uint64_t hits = 0;

    *asked_bytes = 0;
    for (uint64_t i = 0; i < 4000; i++) {
        uint64_t file = (i + rng_below(&rng, disorder)) % files, offset = file * file_bytes;
        struct stream_read access = { 9, files * file_bytes, offset, offset + file_bytes, 0 };
        struct readahead_plan plan = streams_read_object(streams, &limits, &access, true);

        hits += asked[file];
        *asked_bytes += plan.end - plan.offset;
        for (uint64_t at = plan.offset; at < plan.end; at += file_bytes)
            asked[at / file_bytes] = true;
    }
    free(asked);
    free(streams);
    return hits;
}

TEST(small_files_are_read_ahead_unless_their_order_is_random)
{
    uint64_t asked_bytes;

    assert_in_range(read_small_files(1, &asked_bytes), 3997, 4000);
    assert_in_range(read_small_files(100, &asked_bytes), 3980, 4000);
    read_small_files(16000, &asked_bytes);
    assert_in_range(asked_bytes, 0, 4000 * 16 * KIB);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_reservation_covers_only_the_sectors_that_nobody_has),
        cmocka_unit_test(an_id_that_stands_for_other_bytes_misses),
        cmocka_unit_test(a_wait_ends_with_its_page_and_not_with_the_reservation),
        cmocka_unit_test(the_limit_holds_and_read_ahead_leaves_room_for_readers),
        cmocka_unit_test(a_page_in_repeated_use_outlives_a_scan),
        cmocka_unit_test(a_scan_that_is_read_once_reuses_its_own_pages),
        cmocka_unit_test(racing_readers_see_only_right_bytes),
        cmocka_unit_test(the_disk_keeps_the_newest_pages),
        cmocka_unit_test(wide_reads_take_turns_and_narrow_ones_pass),
        cmocka_unit_test(a_stream_is_covered_once_by_windows_that_grow),
        cmocka_unit_test(only_a_fast_stream_that_is_alone_asks_beyond_its_window),
        cmocka_unit_test(random_reads_and_headers_start_nothing),
        cmocka_unit_test(many_streams_in_one_file_survive_random_reads),
        cmocka_unit_test(a_thousand_streams_share_the_budget),
        cmocka_unit_test(small_files_are_read_ahead_unless_their_order_is_random),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

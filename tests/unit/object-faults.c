/* Objects on servers that freeze, crawl, lie and die. A call that waited for such a node would end
 * in a timeout, so the tests tell by the reported events that none did.
 * sanitizers: asan tsan */
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "backend/object/store.h"
#include "tests/support/sample.h"
#include "util/clock.h"
#include "util/mem.h"
#include "util/rng.h"

#define PAGE_BYTES (4 * KIB)
#define BEYOND_BUFFERS_BYTES (24 * MIB) /* at k = 2, more than a ring and a socket hold */

static uint32_t events(const struct sample *sample, uint32_t slot, enum fragment_event event)
{
    return sample->rig->slots[slot].events[event];
}

/* Moves the slots from `first` up to `end` to a new server. */
static struct rig_server *move_slots(struct sample *sample, const char *program, uint32_t first,
                                     uint32_t end)
{
    struct rig_server *server = rig_serve(sample->rig, program);

    for (uint32_t slot = first; slot < end; slot++)
        rig_route(sample->rig, slot, server);
    return server;
}

static struct rig_server *freeze_slots(struct sample *sample, uint32_t first, uint32_t end)
{
    struct rig_server *server = move_slots(sample, RIG_NODE, first, end);

    rig_signal(server, SIGSTOP);
    return server;
}

static void set_fault(struct sample *sample, uint32_t slot, const char *fault)
{
    char *path = xasprintf("%s/%u/.fault", sample->rig->dir, slot);
    FILE *file = fopen(path, "w");

    assert_non_null(file);
    fputs(fault, file);
    fclose(file);
    free(path);
}

static void read_until_reported(struct sample *sample, uint32_t slot, uint64_t offset,
                                uint64_t bytes)
{
    rig_forget_events(sample->rig);
    for (int reads = 0; events(sample, slot, FRAGMENT_SLOW) == 0; reads++) {
        assert_in_range(reads, 0, 20);
        sample_read(sample, offset, bytes);
    }
    assert_int_equal(rig_events(sample->rig, FRAGMENT_SILENT), 0);
}

TEST(reads_go_around_a_frozen_and_a_crawling_node_and_report_them)
{
    struct sample *sample = sample_new(state, RS(6, 4), false, 5 * MIB);

    sample_store(sample);
    freeze_slots(sample, 0, 1);
    move_slots(sample, RIG_FAULTY_NODE, 1, 2);
    set_fault(sample, 1, "trickle");
    read_until_reported(sample, 0, 0, PAGE_BYTES);
    read_until_reported(sample, 1, 1, sample->size - 1);
}

TEST(a_read_finds_the_one_copy_that_answers)
{
    struct sample *sample = sample_new(state, RS(6, 1), false, 100 * KIB);

    sample_store(sample);
    freeze_slots(sample, 0, 5);
    for (uint32_t slot = 1; slot < 6; slot++)
        sample->rig->slots[slot].route.quality = ROUTE_DOUBTFUL;
    sample_read(sample, 0, sample->size);
    assert_int_equal(events(sample, 5, FRAGMENT_OK), 1);
}

TEST(a_lying_node_is_named_and_read_around)
{
    const struct {
        const char *fault;
        enum fragment_event event;
    } lies[] = {
        { "page", FRAGMENT_REFUSED },        { "ignore-range", FRAGMENT_REFUSED },
        { "wrong-range", FRAGMENT_REFUSED }, { "reset", FRAGMENT_SILENT },
        { "500", FRAGMENT_REFUSED },         { "404", FRAGMENT_ABSENT },
    };
    struct sample *sample = sample_new(state, RS(3, 2), true, 200 * KIB);

    sample_store(sample);
    move_slots(sample, RIG_FAULTY_NODE, 0, 1);
    for (size_t i = 0; i < ARRAY_COUNT(lies); i++) {
        set_fault(sample, 0, lies[i].fault);
        rig_forget_events(sample->rig);
        sample_read(sample, 10, 100);
        /* Without a spare the read has to hear the node out. */
        sample->rig->slots[2].hidden = true;
        assert_int_equal(sample_try_read(sample, 0, sample->size, &sample->io).rc, -EIO);
        sample->rig->slots[2].hidden = false;
        sample_read(sample, 0, sample->size);
        assert_true(events(sample, 0, lies[i].event) > 0);
    }
}

struct saboteur {
    const struct sample *sample;
    struct rig_server *victim;
    uint64_t next;
};

static int kill_and_compare(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct saboteur *saboteur = context;

    rig_signal(saboteur->victim, SIGKILL);
    assert_int_equal(offset, saboteur->next);
    assert_true(memcmp(data, saboteur->sample->data + offset, bytes) == 0);
    saboteur->next += bytes;
    return 0;
}

TEST(a_node_that_dies_in_mid_read_is_replaced_from_there_on)
{
    struct sample *sample = sample_new(state, RS(3, 2), false, BEYOND_BUFFERS_BYTES);
    struct saboteur saboteur = { .sample = sample };

    sample_store(sample);
    saboteur.victim = move_slots(sample, RIG_NODE, 0, 1);
    assert_ok(object_read(sample->rig->store, &sample->rig->placement, &sample->object, 0,
                          sample->size, kill_and_compare, &saboteur, &sample->io, &sample->err),
              &sample->err);
    assert_int_equal(saboteur.next, sample->size);
    assert_int_equal(events(sample, 2, FRAGMENT_OK), 1);
}

TEST(a_write_drops_a_frozen_and_a_crawling_node)
{
    /* The small object waits for them at its end, the large one midway. */
    const size_t sizes[] = { 100 * KIB, BEYOND_BUFFERS_BYTES };
    struct sample *sample = sample_new(state, RS(5, 2), false, BEYOND_BUFFERS_BYTES);
    struct slots healthy = slots_between(2, 5);

    freeze_slots(sample, 0, 1);
    move_slots(sample, RIG_FAULTY_NODE, 1, 2);
    set_fault(sample, 1, "trickle");
    sample->options.min_fragments = 3;
    for (size_t i = 0; i < ARRAY_COUNT(sizes); i++) {
        sample->size = sizes[i];
        assert_ok(sample_write(sample), &sample->err);
        assert_memory_equal(&sample->written.written, &healthy, sizeof(healthy));
        assert_int_equal(rig_events(sample->rig, FRAGMENT_SLOW), 2 * (i + 1));
    }
}

#define WAIT_UNTIL(condition)                                                                      \
    for (int64_t end_ms = clock_ms() + 20 * SECOND_MS; !(condition); clock_sleep_ms(1))            \
    assert_true(clock_ms() < end_ms)

/* A write while the server of slot 0 is frozen. */
struct frozen_write {
    struct sample copy;
    struct rig_server *server;
    int control_writes;
};

/* Once only the frozen node is left, control writes that can do without it wait until they drop it.
 * So the write under test has waited for longer than a straggler is given, however long that is. */
static void *thaw_when_last(void *context)
{
    struct frozen_write *frozen = context;
    struct sample *control = &frozen->copy;
    uint32_t others = control->rig->placement.code.n - 1;

    WAIT_UNTIL(rig_events(control->rig, FRAGMENT_OK) == others);
    control->options.min_fragments = others;
    for (int i = 0; i < frozen->control_writes; i++)
        assert_ok(sample_write(control), &control->err);
    rig_signal(frozen->server, SIGCONT);
    return NULL;
}

static void store_while_frozen(struct sample *sample, struct rig_server *server, int control_writes)
{
    struct frozen_write frozen = { *sample, server, control_writes };
    pthread_t thawer;

    pthread_create(&thawer, NULL, thaw_when_last, &frozen);
    assert_ok(sample_write(sample), &sample->err);
    pthread_join(thawer, NULL);
    assert_int_equal(slots_count(&sample->written.written), sample->rig->placement.code.n);
    assert_int_equal(events(sample, 0, FRAGMENT_SLOW), control_writes);
}

TEST(a_write_waits_for_a_node_that_it_cannot_do_without)
{
    struct sample *sample = sample_new(state, RS(3, 2), false, 100 * KIB);

    sample->options.min_fragments = 3;
    store_while_frozen(sample, freeze_slots(sample, 0, 1), 2);
}

TEST(the_straggler_limit_grows_with_the_silences_of_nodes_that_did_answer)
{
    struct straggler_timer prompt = { 0 }, busy = { 0 };

    straggler_timer_advance(&prompt, 10 * MILLISECOND_US, true);
    straggler_timer_advance(&prompt, SECOND_US, false);
    assert_false(straggler_timer_expired(&prompt));
    straggler_timer_advance(&prompt, SECOND_US, false);
    assert_true(straggler_timer_expired(&prompt));

    straggler_timer_advance(&busy, 3 * SECOND_US, true);
    straggler_timer_advance(&busy, 10 * SECOND_US, false);
    assert_false(straggler_timer_expired(&busy));
}

TEST(a_node_is_slow_only_if_it_stays_behind)
{
    struct latency_tracker *tracker = latency_tracker_new(&system_os);
    struct id node = id_random(&system_os);

    assert_false(latency_left_behind(tracker, &node, 0));
    assert_false(latency_left_behind(tracker, &node, 100 * MILLISECOND_US));
    assert_true(latency_left_behind(tracker, &node, SECOND_US));
    latency_kept_up(tracker, &node);
    assert_false(latency_left_behind(tracker, &node, 2 * SECOND_US));
    latency_tracker_free(tracker);
}

/* While the server is frozen, the socket swallows more of the upload than the ring remembers. */
TEST(an_upload_that_must_start_over_late_gets_a_second_pass)
{
    struct sample *sample = sample_new(state, RS(12, 8), true, 6 * MIB);
    struct rig_server *server = move_slots(sample, RIG_FAULTY_NODE, 0, 1);
    struct verify_result result;

    set_fault(sample, 0, "stale");
    sample->size = 100;
    sample_store(sample);
    sample->size = 6 * MIB;
    sample->options.min_fragments = 12;
    rig_signal(server, SIGSTOP);
    store_while_frozen(sample, server, 0);
    assert_true(sample->io.written_bytes >
                12 * object_fragment_bytes(&sample->object, &sample->rig->placement.code));
    result = sample_verify(sample);
    assert_int_equal(slots_count(&result.sound), 12);
}

TEST(a_write_that_too_few_take_says_why)
{
    struct sample *sample = sample_new(state, RS(4, 2), false, 100 * KIB);

    move_slots(sample, RIG_FAULTY_NODE, 0, 2);
    set_fault(sample, 0, "507");
    sample->options.min_fragments = 3;
    assert_ok(sample_write(sample), &sample->err);
    assert_int_equal(sample->written.full_nodes, 1);
    assert_int_equal(events(sample, 0, FRAGMENT_NO_ROOM), 1);
    set_fault(sample, 1, "507");
    assert_int_equal(sample_write(sample), -EHOSTUNREACH);
    assert_int_equal(sample->written.full_nodes, 2);
    assert_non_null(strstr(sample->err.message, "full"));
}

TEST(a_repair_and_a_check_get_past_frozen_nodes)
{
    struct sample *sample = sample_new(state, RS(8, 4), false, MIB);
    struct slots wanted = slots_between(1, 3), rebuilt = slots_between(2, 3);
    struct verify_result result;

    sample_store(sample);
    sample_delete(sample, 2);
    freeze_slots(sample, 0, 2);
    assert_ok(object_repair(sample->rig->store, &sample->rig->placement, &sample->object, &wanted,
                            &sample->written, &sample->io, &sample->err),
              &sample->err);
    assert_memory_equal(&sample->written.written, &rebuilt, sizeof(rebuilt));
    assert_in_range(sample->io.read_bytes, sample->size, sample->size * 115 / 100);
    result = sample_verify(sample);
    assert_int_equal(slots_count(&result.sound), 6);
    assert_int_equal(slots_count(&result.corrupt) + slots_count(&result.absent), 0);
    assert_int_equal(rig_events(sample->rig, FRAGMENT_SILENT), 0);
}

/* Counts the open connections on which a server has a request that it has not read. */
static unsigned unread_connections(unsigned port)
{
    FILE *table = fopen("/proc/net/tcp", "r");
    unsigned count = 0, local_port, unread_bytes;
    char line[256];

    assert_non_null(table);
    while (fgets(line, sizeof(line), table))
        /* NOLINTNEXTLINE(cert-err34-c): the kernel wrote these numbers. 01 is ESTABLISHED. */
        if (sscanf(line, "%*s %*x:%x %*s 01 %*x:%x", &local_port, &unread_bytes) == 2)
            count += local_port == port && unread_bytes > 0;
    fclose(table);
    return count;
}

struct pending_cancel {
    struct cancel cancel;
    unsigned port, unread_before;
};

static void *cancel_once_requested(void *context)
{
    struct pending_cancel *pending = context;

    WAIT_UNTIL(unread_connections(pending->port) > pending->unread_before);
    cancel_raise(&pending->cancel);
    return NULL;
}

TEST(with_all_nodes_frozen_calls_time_out_or_are_cancelled_and_later_work_again)
{
    struct sample *sample = sample_new(state, RS(3, 2), false, 100 * KIB);
    struct slots all = slots_between(0, 3);
    struct verify_result result;
    struct pending_cancel pending = { .port = sample->rig->servers[0].port };
    struct object stored;
    pthread_t canceller;

    sample_store(sample);
    stored = sample->object;
    rig_signal(&sample->rig->servers[0], SIGSTOP);
    sample->io.timeout_ms = 200;
    assert_int_equal(sample_try_read(sample, 0, 1, &sample->io).rc, -EIO);
    assert_int_equal(sample_verify(sample).weakest_block, 0);
    assert_int_equal(sample_write(sample), -EHOSTUNREACH);
    assert_int_equal(rig_events(sample->rig, FRAGMENT_SILENT), 2 + 3 + 3);

    sample->io = (struct object_io){ .timeout_ms = INT64_MAX, .cancel = &pending.cancel };
    pending.unread_before = unread_connections(pending.port);
    pthread_create(&canceller, NULL, cancel_once_requested, &pending);
    assert_int_equal(sample_try_read(sample, 0, sample->size, &sample->io).rc, -EINTR);
    pthread_join(canceller, NULL);
    assert_int_equal(sample_try_read(sample, 0, 1, &sample->io).rc, -EINTR);
    assert_int_equal(sample_write(sample), -EINTR);
    assert_int_equal(object_verify(sample->rig->store, &sample->rig->placement, &stored, &all,
                                   &result, &sample->io, &sample->err),
                     -EINTR);

    rig_signal(&sample->rig->servers[0], SIGCONT);
    sample->object = stored;
    sample_read(sample, 0, sample->size);
}

static int refuse(void *calls, uint64_t offset, const uint8_t *data, size_t bytes)
{
    (void)offset, (void)data, (void)bytes;
    ++*(int *)calls;
    return -EIO;
}

TEST(a_sink_can_end_a_read)
{
    struct sample *sample = sample_new(state, RS(3, 2), false, 100 * KIB);
    int calls = 0;

    sample_store(sample);
    assert_int_equal(object_read(sample->rig->store, &sample->rig->placement, &sample->object, 0,
                                 sample->size, refuse, &calls, &sample->io, &sample->err),
                     -EIO);
    assert_int_equal(calls, 1);
}

TEST(bulk_work_stays_within_the_budget_and_leaves_room_for_small_reads)
{
    const struct demand bulk = { 4 * MIB, 50 * MIB, 402 }, small = { 3 * MIB, 3 * MIB, 402 };
    const struct cancel no_waiting = { .raised = true };
    struct pool *pool = pool_new(&system_os);
    struct lease leases[64];
    size_t count = 0, bulk_count, total = 0;

    while (pool_lease(pool, &bulk, &no_waiting, &leases[count]) == 0)
        count++;
    bulk_count = count;
    while (pool_lease(pool, &small, &no_waiting, &leases[count]) == 0)
        count++;
    assert_true(bulk_count >= 4 && count >= bulk_count + 10);
    pool_release(pool, &leases[1]);
    assert_int_equal(pool_lease(pool, &bulk, NULL, &leases[1]), 0);
    for (size_t i = 0; i < count; i++) {
        for (size_t j = 0; j < count; j++)
            assert_true(i == j || leases[j].data < leases[i].data ||
                        leases[j].data >= leases[i].data + leases[i].bytes);
        total += leases[i].bytes;
    }
    assert_in_range(total, 100 * MIB, 160 * MIB);
    while (count > 0)
        pool_release(pool, &leases[--count]);
    pool_free(pool);
}

static void *copy_and_read(void *context)
{
    struct sample own = *(const struct sample *)context;
    struct object copy = { .name = id_random(&system_os) };
    struct rng rng = { load_le64(&copy.name) };

    assert_ok(object_copy(own.rig->store, &own.rig->placement, &own.object, &own.rig->placement, 1,
                          &copy, &own.written, &own.io, &own.err),
              &own.err);
    for (int i = 0; i < 20; i++) {
        uint64_t offset = rng_below(&rng, own.size);

        sample_read(&own, offset, (own.size - offset) >> (i % 10));
        if (i == 10)
            own.object = copy;
    }
    return NULL;
}

TEST(many_threads_share_a_store)
{
    struct sample *sample = sample_new(state, RAPTORQ(40, 26), true, 2 * MIB);
    pthread_t threads[6];

    memset(sample->data, 'x', MIB);
    sample->options.compression = COMPRESSION_ZSTD;
    sample_store(sample);
    sample_spoil(sample, 3, 2);
    sample->rig->slots[7].hidden = true;
    for (size_t i = 0; i < ARRAY_COUNT(threads); i++)
        pthread_create(&threads[i], NULL, copy_and_read, sample);
    for (size_t i = 0; i < ARRAY_COUNT(threads); i++)
        pthread_join(threads[i], NULL);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        SAMPLE_TEST(reads_go_around_a_frozen_and_a_crawling_node_and_report_them),
        SAMPLE_TEST(a_read_finds_the_one_copy_that_answers),
        SAMPLE_TEST(a_lying_node_is_named_and_read_around),
        SAMPLE_TEST(a_node_that_dies_in_mid_read_is_replaced_from_there_on),
        SAMPLE_TEST(a_write_drops_a_frozen_and_a_crawling_node),
        SAMPLE_TEST(a_write_waits_for_a_node_that_it_cannot_do_without),
        SAMPLE_TEST(the_straggler_limit_grows_with_the_silences_of_nodes_that_did_answer),
        SAMPLE_TEST(a_node_is_slow_only_if_it_stays_behind),
        SAMPLE_TEST(an_upload_that_must_start_over_late_gets_a_second_pass),
        SAMPLE_TEST(a_write_that_too_few_take_says_why),
        SAMPLE_TEST(a_repair_and_a_check_get_past_frozen_nodes),
        SAMPLE_TEST(with_all_nodes_frozen_calls_time_out_or_are_cancelled_and_later_work_again),
        SAMPLE_TEST(a_sink_can_end_a_read),
        SAMPLE_TEST(bulk_work_stays_within_the_budget_and_leaves_room_for_small_reads),
        SAMPLE_TEST(many_threads_share_a_store),
    };

    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}

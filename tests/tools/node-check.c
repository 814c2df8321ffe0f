/* Checks that a node, which must not exist yet, keeps the contract of backend/transport.h. With a
 * method and a path instead, makes that one request and prints how it ended.
 *
 * NO_BACKSLASH=1 is for a server that takes one for a slash. No name on a node has any.
 *
 * usage: node-check NODE [get|range|head|put|delete|mkdir|list PATH] */
#include <stdio.h>

#include "backend/transport.h"
#include "tests/support/unit.h"
#include "util/cli.h"
#include "util/clock.h"
#include "util/mem.h"
#include "util/rng.h"

#define BODY_BYTES (3 * MIB + 17)
#define TIMEOUT_MS (60 * SECOND_MS)
#define CROWD 120
#define ODD_PATH "d/a b%41&?#+\"<\xc3\xa9"

/* A request whose body is a part of `pattern`, and which may pause before every piece. */
struct stream {
    struct request request;
    uint64_t moved_bytes;
    uint64_t stop_at; /* it stays paused here, unless that is 0 */
    bool stutters, paused, done;
    int rc;
};

static struct transport *transport;
static struct endpoint *node;
static uint8_t pattern[BODY_BYTES];

static bool pauses(struct stream *stream)
{
    bool stopped = stream->stop_at > 0 && stream->moved_bytes >= stream->stop_at;

    stream->paused = stopped || (stream->stutters && !stream->paused);
    return stream->paused;
}

static bool on_data(struct request *request, const uint8_t *data, size_t bytes)
{
    struct stream *stream = (struct stream *)request;

    if (pauses(stream))
        return false;
    assert_in_range(bytes, 1, TRANSPORT_PIECE_MAX);
    assert_true(memcmp(data, pattern + request->offset + stream->moved_bytes, bytes) == 0);
    stream->moved_bytes += bytes;
    return true;
}

static size_t fill(struct request *request, uint64_t offset, uint8_t *out, size_t capacity)
{
    struct stream *stream = (struct stream *)request;

    if (pauses(stream))
        return 0;
    assert_true(offset + capacity <= request->length);
    memcpy(out, pattern + offset, capacity);
    stream->moved_bytes = offset + capacity;
    return capacity;
}

static void on_entry(struct request *request, const char *name, uint64_t size, bool is_directory)
{
    (void)name;
    ((struct stream *)request)->moved_bytes += is_directory ? 1000 : size;
}

static void on_done(struct request *request, int rc)
{
    ((struct stream *)request)->done = true;
    ((struct stream *)request)->rc = rc;
}

static struct stream stream_of(enum method method, const char *path, uint64_t offset,
                               uint64_t length)
{
    return (struct stream){ .request = { method, node, path, offset, length, TIMEOUT_MS, on_data,
                                         fill, on_entry, on_done } };
}

/* Until each has ended or reached its stop. */
static void run_all(struct stream *streams, size_t count)
{
    struct session *session = session_borrow(transport, count);

    for (size_t i = 0; i < count; i++)
        session_start(session, &streams[i].request);
    for (bool busy = true; busy;) {
        session_poll(session, 100000);
        busy = false;
        for (struct stream *stream = streams; stream < streams + count; stream++) {
            if (stream->stop_at > 0 && stream->paused)
                continue;
            busy |= !stream->done;
            session_resume(session, &stream->request);
        }
    }
    session_return(session);
}

static struct stream run(enum method method, const char *path, uint64_t offset, uint64_t length)
{
    struct stream stream = stream_of(method, path, offset, length);

    run_all(&stream, 1);
    return stream;
}

#define EXPECT(expected_rc, expected_bytes, ...)                                                   \
    do {                                                                                           \
        struct stream ran = run(__VA_ARGS__);                                                      \
        if (ran.rc != (expected_rc))                                                               \
            fail_msg("%s: %d, %s", #__VA_ARGS__, ran.rc, ran.request.reason);                      \
        if ((expected_bytes) != -1)                                                                \
            assert_int_equal(ran.moved_bytes, expected_bytes);                                     \
    } while (0)

TEST(an_absent_node_fails_every_request)
{
    EXPECT(-ENOENT, 0, METHOD_LIST, "", 0, 0);
    EXPECT(-ENOENT, 0, METHOD_GET, "f", 0, 0);
    EXPECT(-ENOENT, 0, METHOD_HEAD, "f", 0, 0);
    EXPECT(-ENOENT, -1, METHOD_PUT, "f", 0, 10);
    EXPECT(-ENOENT, -1, METHOD_PUT, "f", 0, BODY_BYTES);
    EXPECT(-ENOENT, 0, METHOD_MKDIR, "d", 0, 0);
    EXPECT(-ENOENT, 0, METHOD_LIST, "", 0, 0);
}

TEST(directories_are_made_once_and_one_level_at_a_time)
{
    EXPECT(0, 0, METHOD_MKDIR, "", 0, 0);
    EXPECT(-EEXIST, 0, METHOD_MKDIR, "", 0, 0);
    EXPECT(0, 0, METHOD_LIST, "", 0, 0);
    EXPECT(-ENOENT, 0, METHOD_MKDIR, "d/e", 0, 0);
    EXPECT(-ENOENT, -1, METHOD_PUT, "d/f", 0, 10);
    EXPECT(0, 0, METHOD_MKDIR, "d", 0, 0);
    EXPECT(-EEXIST, 0, METHOD_MKDIR, "d/", 0, 0);
    EXPECT(0, 1000, METHOD_LIST, "", 0, 0);
}

TEST(a_file_reads_back_whole_and_by_ranges)
{
    EXPECT(0, BODY_BYTES, METHOD_PUT, "big", 0, BODY_BYTES);
    assert_int_equal(run(METHOD_HEAD, "big", 0, 0).request.file_bytes, BODY_BYTES);
    EXPECT(0, BODY_BYTES, METHOD_GET, "big", 0, 0);
    EXPECT(0, BODY_BYTES, METHOD_GET, "big", 0, BODY_BYTES);
    EXPECT(0, 1, METHOD_GET, "big", 0, 1);
    EXPECT(0, 4112, METHOD_GET, "big", 70001, 4112);
    EXPECT(0, 17, METHOD_GET, "big", 3 * MIB, 0);
    EXPECT(-ENODATA, 17, METHOD_GET, "big", 3 * MIB, 18);
    EXPECT(-ENODATA, 0, METHOD_GET, "big", BODY_BYTES, 1);
}

TEST(a_put_replaces_and_may_be_empty)
{
    EXPECT(0, 100, METHOD_PUT, "d/f", 0, 100);
    EXPECT(0, 0, METHOD_PUT, "d/f", 0, 0);
    EXPECT(0, 0, METHOD_GET, "d/f", 0, 0);
    EXPECT(-ENODATA, 0, METHOD_GET, "d/f", 0, 1);
    EXPECT(0, 0, METHOD_DELETE, "d/f", 0, 0);
    EXPECT(-ENOENT, 0, METHOD_GET, "d/f", 0, 0);
}

TEST(names_stay_text)
{
    struct call call = { METHOD_LIST, node, "d", .max_reply_bytes = KIB };
    const char *path = getenv("NO_BACKSLASH") ? ODD_PATH : ODD_PATH "\\z";

    EXPECT(0, 5, METHOD_PUT, path, 0, 5);
    assert_int_equal(transport_call(transport, &call, 1, &(struct call_limits){ 0 }), 1);
    assert_string_equal(call.reply.data, path + strlen("d/"));
    buffer_free(&call.reply);
    EXPECT(0, 0, METHOD_DELETE, path, 0, 0);
}

TEST(pausing_loses_and_repeats_nothing)
{
    static const enum method methods[] = { METHOD_PUT, METHOD_GET };

    for (size_t i = 0; i < ARRAY_COUNT(methods); i++) {
        struct stream stream = stream_of(methods[i], "big", 0, BODY_BYTES);

        stream.stutters = true;
        run_all(&stream, 1);
        assert_int_equal(stream.rc, 0);
        assert_int_equal(stream.moved_bytes, BODY_BYTES);
    }
}

TEST(a_paused_request_holds_up_no_other)
{
    struct stream streams[8];

    for (size_t i = 0; i < ARRAY_COUNT(streams); i++) {
        streams[i] = stream_of(METHOD_GET, "big", i, 2 * MIB);
        streams[i].stop_at = i % 2 ? 0 : 1;
    }
    run_all(streams, ARRAY_COUNT(streams));
    for (size_t i = 0; i < ARRAY_COUNT(streams); i++) {
        assert_int_equal(streams[i].done, i % 2);
        assert_int_equal(streams[i].moved_bytes == 2 * MIB, i % 2);
    }
}

TEST(an_abandoned_put_leaves_the_old_file_or_none)
{
    struct stream streams[] = {
        stream_of(METHOD_PUT, "d/new", 0, BODY_BYTES),
        stream_of(METHOD_PUT, "big", 0, 2 * MIB),
    };

    streams[0].stop_at = streams[1].stop_at = MIB;
    run_all(streams, ARRAY_COUNT(streams));
    assert_false(streams[0].done || streams[1].done);
    EXPECT(0, 0, METHOD_LIST, "d", 0, 0);
    EXPECT(0, BODY_BYTES, METHOD_GET, "big", 0, 0);
}

static void call_crowd(enum method method)
{
    struct call *calls = xcalloc(CROWD, sizeof(*calls));

    for (size_t i = 0; i < CROWD; i++) {
        calls[i] = (struct call){ method, node, .body = pattern, .body_bytes = i + 1 };
        snprintf(calls[i].path, sizeof(calls[i].path), "d/%zu", i);
    }
    assert_int_equal(
        transport_call(transport, calls, CROWD, &(struct call_limits){ .timeout_ms = TIMEOUT_MS }),
        CROWD);
    free(calls);
}

TEST(only_an_empty_directory_is_removed)
{
    call_crowd(METHOD_PUT);
    EXPECT(-ENOTEMPTY, 0, METHOD_DELETE, "d/", 0, 0);
    EXPECT(0, CROWD * (CROWD + 1) / 2, METHOD_LIST, "d", 0, 0);
    call_crowd(METHOD_DELETE);
    EXPECT(0, 0, METHOD_DELETE, "d/", 0, 0);
    EXPECT(-ENOENT, 0, METHOD_DELETE, "d/", 0, 0);
    EXPECT(-ENOTEMPTY, 0, METHOD_DELETE, "", 0, 0);
    EXPECT(0, 0, METHOD_DELETE, "big", 0, 0);
    EXPECT(0, 0, METHOD_DELETE, "", 0, 0);
    EXPECT(-ENOENT, 0, METHOD_LIST, "", 0, 0);
}

static int check_contract(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_absent_node_fails_every_request),
        cmocka_unit_test(directories_are_made_once_and_one_level_at_a_time),
        cmocka_unit_test(a_file_reads_back_whole_and_by_ranges),
        cmocka_unit_test(a_put_replaces_and_may_be_empty),
        cmocka_unit_test(names_stay_text),
        cmocka_unit_test(pausing_loses_and_repeats_nothing),
        cmocka_unit_test(a_paused_request_holds_up_no_other),
        cmocka_unit_test(an_abandoned_put_leaves_the_old_file_or_none),
        cmocka_unit_test(only_an_empty_directory_is_removed),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

static int request_once(const char *word, const char *path)
{
    static const char *const words[] = { "get", "head", "put", "delete", "mkdir", "list" };
    bool range = strcmp(word, "range") == 0;
    enum method method = METHOD_GET;
    struct stream stream;

    while (!range && method < METHOD_LIST && strcmp(word, words[method]) != 0)
        method++;
    stream = run(method, path, range ? 1000 : 0, range ? 1000 : method == METHOD_PUT ? 100000 : 0);
    printf("%s bytes=%ju durable=%d space=%d %s\n", stream.rc ? strerrorname_np(-stream.rc) : "OK",
           stream.moved_bytes, stream.request.facts.durable, stream.request.facts.has_space,
           stream.request.reason);
    return stream.rc < 0;
}

int main(int argc, char **argv)
{
    struct address address = { 0 };
    struct error err;
    int status;

    if (argc != 2 && argc != 4)
        return cli_usage_error("usage: node-check NODE [METHOD PATH]");
    cli_prepare_for_network();
    rng_fill(&(struct rng){ 1 }, pattern, sizeof(pattern));
    if (transport_new(&system_os, NULL, &transport, &err) < 0 ||
        address_parse(argv[1], &address, &err) < 0 ||
        transport_endpoint(transport, &address, &node, &err) < 0)
        status = cli_fail(&err);
    else
        status = argc == 2 ? check_contract() : request_once(argv[2], argv[3]);
    address_free(&address);
    transport_free(transport);
    return status;
}

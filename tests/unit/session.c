/* Sessions and calls over many nodes, some of them frozen. tests/tools/node-check.c has what a
 * single node must do.
 *
 * sanitizers: asan tsan */
#include <dirent.h>
#include <semaphore.h>
#include <stdio.h>
#include <unistd.h>

#include "backend/node/listener.h"
#include "backend/node/server.h"
#include "backend/transport/internal.h"
#include "backend/transport/thread_pool.h"
#include "tests/support/unit.h"
#include "util/cli.h"
#include "util/clock.h"
#include "util/mem.h"

#define WIDTH 200
#define PATIENCE_MS (60 * SECOND_MS)
#define SHORT_MS 50

static char root[] = "/tmp/liquidfs-session.XXXXXX";
static struct server *server;
static struct listener frozen; /* It listens, but never accepts. */
static const struct call_limits patient = { .timeout_ms = PATIENCE_MS };
static const char body[64 * KIB];

static struct transport *new_transport(void)
{
    struct transport *transport;
    struct error err;

    assert_ok(transport_new(&system_os, NULL, &transport, &err), &err);
    return transport;
}

static struct endpoint *endpoint_at(struct transport *transport, const char *base, size_t number)
{
    char *line = xasprintf("%s/%zu", base, number);
    struct endpoint *endpoint = NULL;
    struct address address;
    struct error err;

    assert_ok(address_parse(line, &address, &err), &err);
    assert_ok(transport_endpoint(transport, &address, &endpoint, &err), &err);
    address_free(&address);
    free(line);
    return endpoint;
}

static struct endpoint *frozen_endpoint(struct transport *transport)
{
    char base[128];

    snprintf(base, sizeof(base), "http://%s", listener_name(&frozen).text);
    return endpoint_at(transport, base, 0);
}

/* Every fourth node is reached as a directory. Returns how many calls succeeded. */
static size_t call_all(struct transport *transport, enum method method, const char *path)
{
    struct call *calls = xcalloc(WIDTH, sizeof(*calls));
    size_t succeeded;

    for (size_t i = 0; i < WIDTH; i++) {
        calls[i] =
            (struct call){ method, endpoint_at(transport, i % 4 ? server_url(server) : root, i),
                           .body = body, .body_bytes = i ? 10 : sizeof(body),
                           .max_reply_bytes = sizeof(body) };
        snprintf(calls[i].path, sizeof(calls[i].path), "%s", path);
    }
    succeeded = transport_call(transport, calls, WIDTH, &patient);
    for (size_t i = 0; i < WIDTH; i++)
        buffer_free(&calls[i].reply);
    free(calls);
    return succeeded;
}

static int set_up(void **state)
{
    struct server_options options = { .directory = mkdtemp(root), .listen = "127.0.0.1:0" };
    struct transport *transport;
    struct error err;

    (void)state;
    cli_prepare_for_network();
    assert_ok(server_start(&options, &server, &err), &err);
    assert_ok(listener_resolve(options.listen, &frozen, &err), &err);
    assert_ok(listener_open(&frozen, &err), &err);
    transport = new_transport();
    assert_int_equal(call_all(transport, METHOD_MKDIR, ""), WIDTH);
    assert_int_equal(call_all(transport, METHOD_PUT, "f"), WIDTH);
    transport_free(transport);
    return 0;
}

static int tear_down(void **state)
{
    struct transport *transport = new_transport();

    (void)state;
    call_all(transport, METHOD_DELETE, "f");
    call_all(transport, METHOD_DELETE, "");
    transport_free(transport);
    server_stop(server);
    close(frozen.fd);
    return rmdir(root);
}

/* How many sockets of this process are connected to the server. */
static size_t count_connections(void)
{
    long port = strtol(strrchr(server_url(server), ':') + 1, NULL, 10);
    DIR *descriptors = opendir("/proc/self/fd");
    size_t count = 0;

    for (const struct dirent *entry; descriptors && (entry = readdir(descriptors));) {
        struct sockaddr_in peer = { 0 };

        getpeername((int)strtol(entry->d_name, NULL, 10), (struct sockaddr *)&peer,
                    &(socklen_t){ sizeof(peer) });
        count += peer.sin_family == AF_INET && ntohs(peer.sin_port) == port;
    }
    if (descriptors)
        closedir(descriptors);
    return count;
}

TEST(connections_stay_open_for_the_next_borrower)
{
    struct transport *transport = new_transport();

    assert_ptr_equal(endpoint_at(transport, root, 0), endpoint_at(transport, root, 0));
    for (int round = 0; round < 3; round++) {
        assert_int_equal(call_all(transport, METHOD_GET, "f"), WIDTH);
        assert_int_equal(count_connections(), WIDTH / 4 * 3);
    }
    transport_free(transport);
}

static void *read_all_often(void *transport)
{
    size_t succeeded = 0;

    for (int round = 0; round < 3; round++)
        succeeded += call_all(transport, METHOD_GET, "f");
    return succeeded == 3 * WIDTH ? transport : NULL;
}

TEST(threads_share_a_few_descriptors)
{
    struct transport *transport = new_transport();
    pthread_t threads[4];
    void *result;

    transport->descriptor_budget = 24;
    for (size_t i = 0; i < ARRAY_COUNT(threads); i++)
        pthread_create(&threads[i], NULL, read_all_often, transport);
    for (size_t i = 0; i < ARRAY_COUNT(threads); i++) {
        pthread_join(threads[i], &result);
        assert_non_null(result);
    }
    assert_in_range(count_connections(), 0, 24);
    transport_free(transport);
}

TEST(a_frozen_node_costs_the_grace_or_one_timeout)
{
    struct transport *transport = new_transport();
    struct cancel cancel = { .raised = true };
    struct call *calls = xcalloc(50, sizeof(*calls));

    for (size_t i = 0; i < 50; i++)
        calls[i] = (struct call){ METHOD_HEAD, frozen_endpoint(transport), .path = "f" };
    assert_int_equal(
        transport_call(transport, calls, 50, &(struct call_limits){ .timeout_ms = SHORT_MS }), 0);
    assert_int_equal(calls[0].rc, -ETIMEDOUT);
    assert_int_equal(calls[49].rc, -ETIMEDOUT);
    assert_int_equal(calls[49].took_us, 0);

    calls[0].endpoint = endpoint_at(transport, root, 0);
    assert_int_equal(
        transport_call(transport, calls, 2, &(struct call_limits){ .enough = 1, .grace_ms = 1 }),
        1);
    assert_int_equal(calls[0].file_bytes, sizeof(body));
    assert_int_equal(calls[1].rc, -ETIMEDOUT);

    assert_int_equal(
        transport_call(transport, calls + 1, 1, &(struct call_limits){ .cancel = &cancel }), 0);
    assert_int_equal(calls[1].rc, -EINTR);
    free(calls);
    transport_free(transport);
}

TEST(a_reply_past_its_limit_is_refused)
{
    struct transport *transport = new_transport();
    struct call calls[] = {
        { METHOD_GET, endpoint_at(transport, root, 0), "f", .max_reply_bytes = sizeof(body) - 1 },
        { METHOD_LIST, endpoint_at(transport, server_url(server), 0), "", .max_reply_bytes = 1 },
    };

    assert_int_equal(transport_call(transport, calls, 2, &patient), 0);
    for (size_t i = 0; i < ARRAY_COUNT(calls); i++) {
        assert_int_equal(calls[i].rc, -EPROTO);
        buffer_free(&calls[i].reply);
    }
    transport_free(transport);
}

struct probe {
    struct request request;
    struct session *session;
    struct probe *victims; /* cancelled, all WIDTH of them, when data comes */
    bool holds;
    int offers, endings, rc;
};

static bool on_data(struct request *request, const uint8_t *data, size_t bytes)
{
    struct probe *probe = (struct probe *)request;

    (void)data;
    (void)bytes;
    probe->offers++;
    for (size_t i = 0; probe->victims && i < WIDTH; i++)
        session_cancel(probe->session, &probe->victims[i].request);
    return !probe->holds;
}

static void on_done(struct request *request, int rc)
{
    ((struct probe *)request)->endings++;
    ((struct probe *)request)->rc = rc;
}

static void start_probe(struct probe *probe, struct session *session, struct endpoint *endpoint,
                        int64_t timeout_ms)
{
    *probe = (struct probe){ .session = session };
    probe->request = (struct request){ .endpoint = endpoint,
                                       .path = "f",
                                       .timeout_ms = timeout_ms,
                                       .on_data = on_data,
                                       .on_done = on_done };
    session_start(session, &probe->request);
}

/* Polls until a request to the frozen node has timed out. */
static void let_time_pass(struct session *session, int64_t ms)
{
    struct probe probe;

    start_probe(&probe, session, frozen_endpoint(session->transport), ms);
    while (!probe.endings)
        session_poll(session, 1000000);
    assert_int_equal(probe.rc, -ETIMEDOUT);
}

TEST(a_callback_may_cancel_everything)
{
    struct transport *transport = new_transport();
    struct probe *probes = xcalloc(WIDTH, sizeof(*probes));

    for (int kind = 0; kind < 2; kind++) {
        struct session *session = session_borrow(transport, WIDTH);
        int callbacks = 0;

        for (size_t i = 0; i < WIDTH; i++) {
            start_probe(&probes[i], session,
                        endpoint_at(transport, kind ? root : server_url(server), i), 0);
            probes[i].victims = probes;
        }
        while (probes[0].request.transfer)
            session_poll(session, 1000000);
        let_time_pass(session, SHORT_MS);
        for (size_t i = 0; i < WIDTH; i++)
            callbacks += probes[i].offers + probes[i].endings;
        assert_int_equal(callbacks, 1);
        session_return(session);
    }
    free(probes);
    transport_free(transport);
}

TEST(time_spent_paused_does_not_count)
{
    struct transport *transport = new_transport();
    struct session *session = session_borrow(transport, 2);
    struct probe probe;

    start_probe(&probe, session, endpoint_at(transport, server_url(server), 1), 0);
    probe.holds = true;
    while (!probe.offers)
        session_poll(session, 1000000);
    probe.request.timeout_ms = 1;
    let_time_pass(session, SHORT_MS);
    assert_int_equal(probe.endings, 0);
    probe.request.timeout_ms = 0;
    probe.holds = false;
    session_resume(session, &probe.request);
    while (!probe.endings)
        session_poll(session, 1000000);
    assert_int_equal(probe.rc, 0);
    assert_int_equal(probe.offers, 2);
    session_return(session);
    transport_free(transport);
}

static void skip_ahead(struct session *session, int64_t ms)
{
    session->away_ms -= ms;
    session_poll(session, 0);
}

/* Two requests reach one server, which answers one after `answer_ms`. Returns whether the other
 * then outlives its timeout of an hour. */
static bool outlives_its_timeout(int64_t answer_ms)
{
    static const char answer[] = "HTTP/1.1 404 No\r\nContent-Length: 0\r\n\r\n";
    struct transport *transport = new_transport();
    struct session *session = session_borrow(transport, 2);
    struct listener busy;
    struct probe probes[2];
    char base[128], byte;
    bool outlives;
    int fd;

    assert_int_equal(listener_resolve("127.0.0.1:0", &busy, NULL), 0);
    assert_int_equal(listener_open(&busy, NULL), 0);
    snprintf(base, sizeof(base), "http://%s", listener_name(&busy).text);
    for (size_t i = 0; i < 2; i++)
        start_probe(&probes[i], session, endpoint_at(transport, base, i), HOUR_MS);
    while ((fd = accept(busy.fd, NULL, NULL)) < 0)
        session_poll(session, 1000);
    while (recv(fd, &byte, 1, MSG_DONTWAIT) < 0)
        session_poll(session, 1000);
    skip_ahead(session, answer_ms);
    assert_int_equal(write(fd, answer, strlen(answer)), strlen(answer));
    while (probes[0].endings + probes[1].endings == 0)
        session_poll(session, 1000);
    skip_ahead(session, 70 * MINUTE_MS - answer_ms);
    outlives = probes[0].endings + probes[1].endings == 1;
    skip_ahead(session, HOUR_MS);
    assert_int_equal(probes[0].rc + probes[1].rc, -ENOENT - ETIMEDOUT);
    session_return(session);
    transport_free(transport);
    close(fd);
    close(busy.fd);
    return outlives;
}

TEST(a_busy_server_gets_longer_but_a_hung_node_does_not)
{
    assert_true(outlives_its_timeout(30 * MINUTE_MS));
    assert_false(outlives_its_timeout(12 * MINUTE_MS));
}

static sem_t disk_returns;

static void hang(struct task *task)
{
    (void)task;
    sem_wait(&disk_returns);
}

TEST(a_hung_disk_stalls_only_its_own_node)
{
    struct transport *transport = new_transport();
    struct call calls[] = {
        { METHOD_HEAD, endpoint_at(transport, root, 0), .path = "f" },
        { METHOD_HEAD, endpoint_at(transport, root, 1), .path = "f" },
    };
    struct task stuck[16];

    sem_init(&disk_returns, 0, 0);
    for (size_t i = 0; i < ARRAY_COUNT(stuck); i++) {
        stuck[i] = (struct task){ .run = hang, .key = calls[0].endpoint->key };
        thread_pool_submit(transport->disk_threads, &stuck[i]);
    }
    assert_int_equal(transport_call(transport, calls, 2,
                                    &(struct call_limits){ .enough = 1, .grace_ms = SHORT_MS }),
                     1);
    assert_int_equal(calls[0].rc, -ETIMEDOUT);
    for (size_t i = 0; i < ARRAY_COUNT(stuck); i++)
        sem_post(&disk_returns);
    assert_int_equal(transport_call(transport, calls, 2, &patient), 2);
    transport_free(transport);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(connections_stay_open_for_the_next_borrower),
        cmocka_unit_test(threads_share_a_few_descriptors),
        cmocka_unit_test(a_frozen_node_costs_the_grace_or_one_timeout),
        cmocka_unit_test(a_reply_past_its_limit_is_refused),
        cmocka_unit_test(a_callback_may_cancel_everything),
        cmocka_unit_test(time_spent_paused_does_not_count),
        cmocka_unit_test(a_busy_server_gets_longer_but_a_hung_node_does_not),
        cmocka_unit_test(a_hung_disk_stalls_only_its_own_node),
    };

    return cmocka_run_group_tests(tests, set_up, tear_down);
}

/* Measures requests to many nodes at once: their time, and what they cost this process.
 *
 * usage: transport-bench FILE-SIZE NODE...    the nodes must not exist yet, and are left filled */
#include <stdio.h>
#include <sys/resource.h>

#include "backend/transport.h"
#include "util/cli.h"
#include "util/clock.h"
#include "util/mem.h"
#include "util/units.h"

#define SMALL_READS 5000

static struct transport *transport;
static struct request *requests;
static size_t running;
static uint8_t piece[256 * KIB];

static bool on_data(struct request *request, const uint8_t *data, size_t bytes)
{
    (void)request;
    memcpy(piece, data, bytes);
    return true;
}

static size_t fill(struct request *request, uint64_t offset, uint8_t *out, size_t capacity)
{
    (void)request;
    (void)offset;
    memcpy(out, piece, MIN(capacity, sizeof(piece)));
    return MIN(capacity, sizeof(piece));
}

static void on_done(struct request *request, int rc)
{
    if (rc < 0) {
        fprintf(stderr, "%s: %s\n", endpoint_location(request->endpoint), request->reason);
        exit(EXIT_FAILURE);
    }
    running--;
}

static void run_round(struct request *first, size_t count, enum method method, uint64_t length)
{
    struct session *session = session_borrow(transport, count);

    for (struct request *request = first; request < first + count; request++) {
        *request = (struct request){
            .method = method,
            .endpoint = request->endpoint,
            .path = method == METHOD_MKDIR ? "" : "f",
            .length = length,
            .timeout_ms = MINUTE_MS,
            .on_data = on_data,
            .fill = fill,
            .on_done = on_done,
        };
        session_start(session, request);
    }
    for (running = count; running > 0;)
        session_poll(session, 1000000);
    session_return(session);
}

static double cpu_us(void)
{
    struct timespec time;

    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
    return (double)time.tv_sec * 1e6 + (double)time.tv_nsec / 1e3;
}

/* `width` requests at a time, going round the `count` nodes. */
static void measure(enum method method, uint64_t length, size_t width, size_t count, size_t rounds)
{
    double total = (double)(width * rounds), start_cpu_us = cpu_us(), wall_us;
    int64_t start_us = clock_us();

    for (size_t i = 0; i < rounds; i++)
        run_round(requests + i * width % count, width, method, length);
    wall_us = (double)(clock_us() - start_us);
    printf("%s %9s x %4zu: %8.1f us and %7.1f us of CPU a request, %s\n",
           method == METHOD_PUT ? "PUT" : "GET", units_size(length).text, width, wall_us / total,
           (cpu_us() - start_cpu_us) / total,
           units_rate(total * (double)length * 1e6 / wall_us).text);
}

int main(int argc, char **argv)
{
    struct address_list nodes = { 0 };
    struct rusage usage;
    struct error err;
    uint64_t bytes;
    int rc;

    if (argc < 3)
        return cli_usage_error("usage: transport-bench FILE-SIZE NODE...");
    cli_prepare_for_network();
    if (units_parse_size(argv[1], &bytes, &err) < 0 ||
        transport_new(&system_os, NULL, &transport, &err) < 0)
        return cli_fail(&err);
    rc = address_list_load(&nodes, NULL, (const char *const *)argv + 2, (size_t)argc - 2, &err);
    requests = xcalloc(nodes.count, sizeof(*requests));
    for (size_t i = 0; rc == 0 && i < nodes.count; i++)
        rc = transport_endpoint(transport, &nodes.items[i], &requests[i].endpoint, &err);
    if (rc < 0 || nodes.count == 0)
        return cli_fail(&err);
    run_round(requests, nodes.count, METHOD_MKDIR, 0);
    measure(METHOD_PUT, bytes, nodes.count, nodes.count, 1);
    measure(METHOD_GET, MIN(bytes, 4 * KIB), 1, nodes.count, SMALL_READS);
    for (uint64_t length = 4 * KIB; length <= bytes; length *= 4)
        measure(METHOD_GET, length, nodes.count, nodes.count, 5);
    getrusage(RUSAGE_SELF, &usage);
    printf("peak memory: %s\n", units_size((uint64_t)usage.ru_maxrss * KIB).text);
    address_list_free(&nodes);
    transport_free(transport);
    free(requests);
    return EXIT_SUCCESS;
}

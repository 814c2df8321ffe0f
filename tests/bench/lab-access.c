/* The paper's access test, through object_read(). Requests come at random times, whether or not
 * earlier ones have ended, and every byte is compared. The servers all serve TMPDIR, so that each
 * request can find its nodes wherever a random placement would have put them.
 *
 * Prints a row for each request: its kind, its size in MB, the load in percent, its seconds and the
 * bytes that it fetched.
 *
 * usage: lab-access MB LINK-RATE COUNT LOAD[,LOAD]... SERVER-URL... */
#include <err.h>
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "tests/support/sample.h"
#include "util/cli.h"
#include "util/clock.h"
#include "util/mem.h"
#include "util/rng.h"
#include "util/units.h"
#include "volume/cache/limiter.h"

#define MB 1000000
#define SLACK_BYTES (4 * MIB) /* so that requests begin anywhere in a block */
#define ACCESSORS 8
#define SMALL_K 6
#define DEGRADED_ONE_IN 6

/* A small code keeps a request's bytes together on one node, which is a read of a code with k = 1.
 * If that node is away, it reads as much from each of k others. */
enum kind {
    LIQUID,
    NORMAL,
    DEGRADED,
    KIND_COUNT
};

static const char *const kind_names[KIND_COUNT] = { "liquid", "normal", "degraded" };

struct lab {
    char **servers;
    size_t server_count;
    uint64_t link_rate, size_mb;
    struct sample *samples[KIND_COUNT];
    struct store *accessors[KIND_COUNT][ACCESSORS];
    struct limiter *limiters[ACCESSORS]; /* each accessor has one, as a mount does */
    struct rng rng;
};

/* One request, with a view of the sample that has its own accessor and routes. */
struct timed_read {
    enum kind kind;
    struct sample sample;
    struct rig rig;
    struct limiter *limiter;
    uint64_t offset, bytes, fetched_bytes;
    int64_t due_us, took_us;
    pthread_t thread;
};

static uint64_t bytes_read(const struct lab *lab, enum kind kind)
{
    return lab->size_mb * MB * (kind == DEGRADED ? SMALL_K : 1);
}

static void store_sample(struct lab *lab, enum kind kind, struct code code)
{
    void *state = NULL;
    struct sample *sample = sample_new(&state, code, false, bytes_read(lab, kind) + SLACK_BYTES);

    sample_store(sample);
    lab->samples[kind] = sample;
    for (size_t i = 0; i < ACCESSORS; i++)
        lab->accessors[kind][i] = store_new(&system_os, sample->rig->transport, sample->rig->keys);
}

static void drop_sample(struct lab *lab, enum kind kind)
{
    for (size_t i = 0; i < ACCESSORS; i++)
        store_free(lab->accessors[kind][i]);
    sample_tear_down(&(void *){ lab->samples[kind] });
}

static void route(struct rig *rig, uint32_t slot, const char *server)
{
    char *url = xasprintf("%s%s/%u", server, strrchr(rig->dir, '/'), slot);

    rig_route_to(rig, slot, url);
    free(url);
}

/* The large code is on all nodes. A small one shows just k slots, on nodes drawn at random. */
static void place(struct lab *lab, struct timed_read *job)
{
    struct rig *rig = &job->rig;
    const struct code *code = &rig->placement.code;
    uint32_t first = job->kind == DEGRADED ? 1 : 0;

    rig->slots = xmemdup(rig->slots, code->n * sizeof(*rig->slots));
    for (uint32_t slot = 0; slot < code->n; slot++) {
        bool small = job->kind != LIQUID;
        size_t server = small ? rng_below(&lab->rng, lab->server_count) : slot % lab->server_count;

        route(rig, slot, lab->servers[server]);
        rig->slots[slot].hidden = small && (slot < first || slot >= first + code->k);
    }
}

static void prepare(struct lab *lab, struct timed_read *job, enum kind kind, size_t number)
{
    job->kind = kind;
    job->sample = *lab->samples[kind];
    job->rig = *job->sample.rig;
    job->sample.rig = &job->rig;
    job->rig.store = lab->accessors[kind][number % ACCESSORS];
    job->limiter = lab->limiters[number % ACCESSORS];
    job->bytes = bytes_read(lab, kind);
    job->offset = rng_below(&lab->rng, job->sample.size - job->bytes + 1);
    place(lab, job);
}

static void *perform(void *context)
{
    struct timed_read *job = context;
    uint32_t requests = job->rig.placement.code.k;

    assert_int_equal(limiter_enter(job->limiter, requests, &(int64_t){ HOUR_MS }, NULL), 0);
    job->fetched_bytes = sample_read(&job->sample, job->offset, job->bytes);
    limiter_leave(job->limiter, requests);
    job->took_us = clock_us() - job->due_us;
    return NULL;
}

/* Starts each at its time, which counts from now, and waits for all. */
static void dispatch(struct timed_read *jobs, size_t count)
{
    int64_t start_us = clock_us();

    for (struct timed_read *job = jobs; job < jobs + count; job++) {
        job->due_us += start_us;
        for (int64_t left_us; (left_us = job->due_us - clock_us()) > 0;)
            usleep((useconds_t)MIN(left_us, 500000));
        if (pthread_create(&job->thread, NULL, perform, job) != 0)
            errx(EXIT_FAILURE, "cannot start a thread");
    }
    for (struct timed_read *job = jobs; job < jobs + count; job++) {
        pthread_join(job->thread, NULL);
        free(job->rig.slots);
    }
}

/* Opens the large code's connections and touches its buffers. */
static void warm_up(struct lab *lab)
{
    struct timed_read jobs[ACCESSORS] = { 0 };

    for (size_t i = 0; i < ACCESSORS; i++)
        prepare(lab, &jobs[i], LIQUID, i);
    dispatch(jobs, ACCESSORS);
}

/* The gaps are exponential, and scaled so that this very run asks for `percent` of the links. */
static void schedule(struct lab *lab, struct timed_read *jobs, size_t count, uint64_t percent)
{
    double rate = (double)(lab->link_rate * lab->server_count * percent) / 100;
    double *times = xcalloc(count, sizeof(*times)), time = 0, bytes = 0;

    for (size_t i = 0; i < count; i++) {
        times[i] = time;
        time -= log(rng_unit(&lab->rng));
        bytes += (double)jobs[i].bytes;
    }
    for (size_t i = 0; i < count; i++)
        jobs[i].due_us = (int64_t)(times[i] / time * bytes / rate * 1e6);
    free(times);
}

static void measure(struct lab *lab, bool liquid, size_t count, uint64_t percent)
{
    struct timed_read *jobs = xcalloc(count, sizeof(*jobs));

    for (size_t i = 0; i < count; i++) {
        enum kind small = i % DEGRADED_ONE_IN == DEGRADED_ONE_IN / 2 ? DEGRADED : NORMAL;

        prepare(lab, &jobs[i], liquid ? LIQUID : small, i);
    }
    schedule(lab, jobs, count, percent);
    dispatch(jobs, count);
    for (size_t i = 0; i < count; i++)
        printf("%s\t%" PRIu64 "\t%" PRIu64 "\t%.4f\t%" PRIu64 "\n", kind_names[jobs[i].kind],
               lab->size_mb, percent, (double)jobs[i].took_us * 1e-6, jobs[i].fetched_bytes);
    fflush(stdout);
    free(jobs);
}

static uint64_t parse_count(const char *text, uint64_t min, uint64_t max)
{
    struct error error;
    uint64_t count;

    if (units_parse_count(text, min, max, &count, &error) < 0)
        errx(EXIT_USAGE, "%s", error.message);
    return count;
}

int main(int argc, char **argv)
{
    struct lab lab = { .rng = { 1 } };
    uint64_t count, loads[16];
    size_t load_count = 0;
    struct error error;

    if (argc < 6 || units_parse_rate(argv[2], &lab.link_rate, &error) < 0 || lab.link_rate == 0)
        errx(EXIT_USAGE, "usage: lab-access MB LINK-RATE COUNT LOAD[,LOAD]... SERVER-URL...");
    lab.size_mb = parse_count(argv[1], 1, 500);
    count = parse_count(argv[3], DEGRADED_ONE_IN, 10000);
    while (argv[4] && load_count < ARRAY_COUNT(loads))
        loads[load_count++] = parse_count(strsep(&argv[4], ","), 1, 99);
    lab.servers = argv + 5;
    lab.server_count = (size_t)argc - 5;

    for (size_t i = 0; i < ACCESSORS; i++)
        lab.limiters[i] = limiter_new(&system_os);
    store_sample(&lab, LIQUID, RAPTORQ(402, 268));
    store_sample(&lab, NORMAL, RS(2, 1));
    store_sample(&lab, DEGRADED, RS(9, SMALL_K));
    warm_up(&lab);
    for (size_t i = 0; i < load_count; i++) {
        measure(&lab, true, count, loads[i]);
        measure(&lab, false, count, loads[i]);
    }
    for (enum kind kind = 0; kind < KIND_COUNT; kind++)
        drop_sample(&lab, kind);
    for (size_t i = 0; i < ACCESSORS; i++)
        limiter_free(lab.limiters[i]);
    return cli_finish(EXIT_SUCCESS, EXIT_FAILURE);
}

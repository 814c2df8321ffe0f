/* The data path without FUSE or the database: a client and one liquidnode on loopback.
 * Prints tab-separated "name value unit" rows; each is the best of several rounds. TMPDIR says
 * where the nodes are.
 *
 * usage: object-bench [MIB [PART-OF-A-SETUP [WORK]]] */
#include <stdio.h>
#include <time.h>

#include "tests/support/sample.h"
#include "util/mem.h"
#include "util/rng.h"

#define ROUNDS 5
#define WINDOW_BYTES (32 * MIB)
#define SMALL_READS 2000

struct setup {
    const char *name;
    struct code code;
    bool encrypted;
    enum compression compression;
};

struct bench {
    const struct setup *setup;
    const char *only; /* the one work to measure, or NULL */
    struct sample *sample;
    struct spool *spool;
    struct slots lost;
};

static double seconds_on(clockid_t clock)
{
    struct timespec now;

    clock_gettime(clock, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

static void write_once(struct bench *bench)
{
    struct sample *sample = bench->sample;

    sample->object.name = id_random(&system_os);
    assert_ok(object_write(sample->rig->store, &sample->rig->placement, bench->spool,
                           &sample->options, &sample->object, &sample->written, &sample->io,
                           &sample->err),
              &sample->err);
    assert_int_equal(slots_count(&sample->written.written), bench->setup->code.n);
}

static void delete_previous(struct bench *bench)
{
    for (uint32_t slot = 0; slot < bench->setup->code.n; slot++)
        if (slots_has(&bench->sample->written.written, slot))
            sample_delete(bench->sample, slot);
}

/* Comparing every byte costs about what copying it into a cache would. */
static void read_windows(struct bench *bench)
{
    struct sample *sample = bench->sample;

    for (uint64_t offset = 0; offset < sample->size; offset += WINDOW_BYTES)
        sample_read(sample, offset, MIN(WINDOW_BYTES, sample->size - offset));
}

static void read_pages(struct bench *bench)
{
    struct rng rng = { 1 };

    for (int i = 0; i < SMALL_READS; i++)
        sample_read(bench->sample, rng_below(&rng, bench->sample->size / (4 * KIB)) * 4 * KIB,
                    4 * KIB);
}

static void repair_once(struct bench *bench)
{
    struct sample *sample = bench->sample;
    struct write_result result;

    assert_ok(object_repair(sample->rig->store, &sample->rig->placement, &sample->object,
                            &bench->lost, &result, &sample->io, &sample->err),
              &sample->err);
    assert_memory_equal(&result.written, &bench->lost, sizeof(bench->lost));
}

static void measure(struct bench *bench, const char *name, void (*work)(struct bench *bench))
{
    double best[3] = { 1e9, 1e9, 1e9 }, bytes = (double)bench->sample->size;
    clockid_t clocks[3] = { CLOCK_MONOTONIC, CLOCK_PROCESS_CPUTIME_ID };
    const char *setup = bench->setup->name;
    bool chosen = !bench->only || strcmp(name, bench->only) == 0;

    if (!chosen && work == write_once)
        write_once(bench);
    if (!chosen)
        return;
    clock_getcpuclockid(bench->sample->rig->servers[0].pid, &clocks[2]);
    for (int round = 0; round < ROUNDS; round++) {
        double start[3];

        if (work == write_once)
            delete_previous(bench);
        for (int i = 0; i < 3; i++)
            start[i] = seconds_on(clocks[i]);
        work(bench);
        for (int i = 0; i < 3; i++) {
            double took = seconds_on(clocks[i]) - start[i];

            best[i] = MIN(best[i], took);
        }
    }
    if (work == read_pages) {
        printf("%s_%s\t%.1f\tus\n", setup, name, best[0] * 1e6 / SMALL_READS);
        printf("%s_%s_client\t%.1f\tus of CPU\n", setup, name, best[1] * 1e6 / SMALL_READS);
    } else {
        printf("%s_%s\t%.2f\tGB/s\n", setup, name, bytes / best[0] * 1e-9);
        printf("%s_%s_client\t%.3f\tCPU s/GB\n", setup, name, best[1] * 1e9 / bytes);
        printf("%s_%s_server\t%.3f\tCPU s/GB\n", setup, name, best[2] * 1e9 / bytes);
    }
    fflush(stdout);
}

static void run(const struct setup *setup, size_t size, const char *only)
{
    void *state = NULL;
    struct bench bench = { .setup = setup,
                           .only = only,
                           .sample = sample_new(&state, setup->code, setup->encrypted, size) };
    struct rig *rig = bench.sample->rig;
    struct rng rng = { 1 };

    bench.sample->options.compression = setup->compression;
    bench.spool = rig_spool(rig, bench.sample->data, size);
    measure(&bench, "write", write_once);
    measure(&bench, "read", read_windows);
    measure(&bench, "read_4k", read_pages);

    while (slots_count(&bench.lost) < (setup->code.n - setup->code.k) * 2 / 3)
        slots_add(&bench.lost, (uint32_t)rng_below(&rng, setup->code.n));
    for (uint32_t slot = 0; slot < setup->code.n; slot++)
        rig->slots[slot].hidden = slots_has(&bench.lost, slot);
    measure(&bench, "degraded_read", read_windows);
    measure(&bench, "repair", repair_once);
    spool_close(bench.spool);
    sample_tear_down(&state);
}

int main(int argc, char **argv)
{
    const struct setup setups[] = {
        { "402_268_plain", RAPTORQ(402, 268), false, COMPRESSION_NONE },
        { "402_268_encrypted", RAPTORQ(402, 268), true, COMPRESSION_NONE },
        { "402_268_zstd", RAPTORQ(402, 268), false, COMPRESSION_ZSTD },
        { "12_8_plain", RS(12, 8), false, COMPRESSION_NONE },
        { "12_8_encrypted", RS(12, 8), true, COMPRESSION_NONE },
        { "3010_2150_plain", RAPTORQ(3010, 2150), false, COMPRESSION_NONE },
    };
    uint64_t size = (argc > 1 ? strtoull(argv[1], NULL, 10) : 256) * MIB;

    if (size == 0) {
        fprintf(stderr, "usage: object-bench [MIB [PART-OF-A-SETUP [WORK]]]\n");
        return EXIT_FAILURE;
    }
    for (size_t i = 0; i < ARRAY_COUNT(setups); i++)
        if (argc < 3 || strstr(setups[i].name, argv[2]))
            run(&setups[i], size, argc > 3 ? argv[3] : NULL);
    return 0;
}

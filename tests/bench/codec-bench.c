/* The codec's speed, as rows of name, value and unit. tests/bench/README.md gives the method.
 * usage: codec-bench [PART]      only the codes with PART in their name */
#include <isa-l/erasure_code.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "codec/codec.h"
#include "util/mem.h"
#include "util/rng.h"

#define STREAM_BYTES (256 * MIB)
#define PASSES 5
#define PLAN_REPEATS 15
#define MAX_N 3010

struct code {
    const char *family;
    enum codec_kind kind;
    uint32_t n, k;
    size_t symbol_bytes;
    uint32_t lost; /* Fragments lost at random; if 0, two thirds of r. */
    bool isal;
};

static const struct code codes[] = {
    { "raptorq", CODEC_RAPTORQ, 402, 268, 4096, 0, false },
    { "raptorq", CODEC_RAPTORQ, 1500, 1000, 256, 0, false },
    { "raptorq", CODEC_RAPTORQ, 3010, 2150, 1024, 0, false },
    { "raptorq_few_lost", CODEC_RAPTORQ, 402, 268, 4096, 4, false },
    { "rs", CODEC_REED_SOLOMON, 12, 8, 4096, 0, false },
    { "isal", CODEC_REED_SOLOMON, 12, 8, 4096, 0, true },
    { "rs", CODEC_REED_SOLOMON, 255, 170, 4096, 0, false },
    { "isal", CODEC_REED_SOLOMON, 255, 170, 4096, 0, true },
};

struct buffers {
    uint8_t *source, *repair, *rebuilt;
};

/* One plan and the stream that it runs over. */
struct job {
    const struct code *code;
    const struct buffers *buffers;
    const char *verb;
    uint32_t have[MAX_N], have_count, want[MAX_N], want_count;
    uint8_t *output; /* Takes the wanted symbols of one block after another. */
    struct codec_plan *plan;
    void *scratch;
    uint8_t *isal_tables;
};

static double cpu_seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

static void require(bool holds, const char *what)
{
    if (!holds) {
        fprintf(stderr, "codec-bench: %s\n", what);
        exit(1);
    }
}

static size_t block_count(const struct code *code)
{
    return div_round_up(STREAM_BYTES, code->k * code->symbol_bytes);
}

static uint8_t *symbol_at(const struct job *job, size_t block, uint32_t id)
{
    const struct code *code = job->code;

    if (id < code->k)
        return job->buffers->source + (block * code->k + id) * code->symbol_bytes;
    return job->buffers->repair + (block * (code->n - code->k) + id - code->k) * code->symbol_bytes;
}

static uint8_t *output_at(const struct job *job, size_t block, uint32_t index)
{
    return job->output + (block * job->want_count + index) * job->code->symbol_bytes;
}

/* ISA-L's Cauchy matrix is the same code as ours. Encoding needs no inverse. */
static void plan_isal(struct job *job)
{
    size_t k = job->code->k, n = job->code->n;
    uint8_t *generator = xmalloc(n * k), *rows = xmalloc(k * k), *inverse = xmalloc(k * k);
    const uint8_t *matrix = generator;

    gf_gen_cauchy1_matrix(generator, (int)n, (int)k);
    if (job->want[0] < k) {
        for (size_t i = 0; i < k; i++)
            memcpy(rows + i * k, generator + job->have[i] * k, k);
        require(gf_invert_matrix(rows, inverse, (int)k) == 0, "ISA-L found no inverse");
        matrix = inverse;
    }
    for (size_t i = 0; i < job->want_count; i++)
        memcpy(rows + i * k, matrix + job->want[i] * k, k);
    job->isal_tables = xmalloc(32 * k * job->want_count);
    ec_init_tables((int)k, (int)job->want_count, rows, job->isal_tables);
    free(inverse);
    free(rows);
    free(generator);
}

static int make_plan(struct job *job)
{
    if (job->code->isal) {
        plan_isal(job);
        return 0;
    }
    return codec_plan_new(job->code->kind, job->code->k, job->have, job->have_count, job->want,
                          job->want_count, &job->plan);
}

static void drop_plan(struct job *job)
{
    codec_plan_free(job->plan);
    free(job->isal_tables);
    free(job->scratch);
    job->plan = NULL;
    job->isal_tables = NULL;
    job->scratch = NULL;
}

static void allocate_scratch(struct job *job)
{
    if (job->plan)
        job->scratch = xmalloc(codec_plan_scratch_bytes(job->plan, job->code->symbol_bytes));
}

static void run_stream(const struct job *job)
{
    const struct code *code = job->code;
    uint8_t *in[MAX_N], *out[MAX_N];

    for (size_t block = 0; block < block_count(code); block++) {
        for (uint32_t i = 0; i < job->have_count; i++)
            in[i] = symbol_at(job, block, job->have[i]);
        for (uint32_t i = 0; i < job->want_count; i++)
            out[i] = output_at(job, block, i);
        if (code->isal)
            ec_encode_data((int)code->symbol_bytes, (int)code->k, (int)job->want_count,
                           job->isal_tables, in, out);
        else
            codec_plan_run(job->plan, (const uint8_t *const *)in, out, code->symbol_bytes,
                           job->scratch);
    }
}

static void report(const struct job *job, const char *suffix, double value, const char *unit)
{
    printf("%s_%u_%u_%s%s\t%.3f\t%s\n", job->code->family, job->code->n, job->code->k, job->verb,
           suffix, value, unit);
    fflush(stdout);
}

static void measure(struct job *job)
{
    const struct code *code = job->code;
    double plan_s = 1e9, run_s = 1e9;

    for (int i = 0; i < PLAN_REPEATS; i++) {
        double start;

        drop_plan(job);
        start = cpu_seconds();
        require(make_plan(job) == 0, "no plan");
        start = cpu_seconds() - start;
        plan_s = MIN(plan_s, start);
    }
    allocate_scratch(job);
    memset(job->output, 0, block_count(code) * job->want_count * code->symbol_bytes);
    for (int i = 0; i < PASSES; i++) {
        double start = cpu_seconds();

        run_stream(job);
        start = cpu_seconds() - start;
        run_s = MIN(run_s, start);
    }
    report(job, "", (double)(block_count(code) * code->k * code->symbol_bytes) / run_s / 1e9,
           "GB/s");
    report(job, "_plan", plan_s * 1e3, "ms");
    drop_plan(job);
}

static void run_once(struct job *job)
{
    require(make_plan(job) == 0, "no plan");
    allocate_scratch(job);
    run_stream(job);
    drop_plan(job);
}

static void choose_encoding(struct job *job)
{
    for (uint32_t id = 0; id < job->code->n; id++) {
        if (id < job->code->k)
            job->have[job->have_count++] = id;
        else
            job->want[job->want_count++] = id;
    }
}

/* A reader takes the first k symbols that survive, and more only if those do not suffice. */
static void choose_decoding(struct job *job)
{
    const struct code *code = job->code;
    uint32_t to_lose = code->lost ? code->lost : (2 * (code->n - code->k) + 1) / 3, survivors = 0;
    struct rng rng = { code->n };

    for (uint32_t id = 0; id < code->n; id++) {
        if (rng_below(&rng, code->n - id) >= to_lose) {
            job->have[survivors++] = id;
            continue;
        }
        to_lose--;
        if (id < code->k)
            job->want[job->want_count++] = id;
    }
    require(job->want_count > 0, "no source symbol was lost");
    for (job->have_count = code->k; make_plan(job) < 0; job->have_count++)
        require(job->have_count < survivors, "the survivors do not decode");
}

/* Decoding uses what encoding wrote, so this checks both. */
static void verify(const struct job *job)
{
    for (size_t block = 0; block < block_count(job->code); block++)
        for (uint32_t i = 0; i < job->want_count; i++)
            require(memcmp(output_at(job, block, i), symbol_at(job, block, job->want[i]),
                           job->code->symbol_bytes) == 0,
                    "a decoded symbol is wrong");
}

static void measure_code(const struct code *code, const struct buffers *buffers)
{
    struct job encode = {
        .code = code, .buffers = buffers, .verb = "encode", .output = buffers->repair
    };
    struct job decode = {
        .code = code, .buffers = buffers, .verb = "decode", .output = buffers->rebuilt
    };

    choose_encoding(&encode);
    if (code->lost == 0)
        measure(&encode);
    else
        run_once(&encode);
    choose_decoding(&decode);
    measure(&decode);
    verify(&decode);
    report(&decode, "_missing", decode.want_count, "symbols");
}

static void measure_memcpy(const struct buffers *buffers)
{
    double best_s = 1e9;

    for (int i = 0; i < PASSES; i++) {
        double start = cpu_seconds();

        memcpy(buffers->rebuilt, buffers->source, STREAM_BYTES);
        start = cpu_seconds() - start;
        best_s = MIN(best_s, start);
    }
    require(memcmp(buffers->rebuilt, buffers->source, STREAM_BYTES) == 0, "the copy is wrong");
    printf("memcpy\t%.3f\tGB/s\n", (double)STREAM_BYTES / best_s / 1e9);
}

int main(int argc, char **argv)
{
    const size_t bytes = STREAM_BYTES + 4 * MIB; /* The last block overshoots. */
    const char *part = argc > 1 ? argv[1] : "";
    struct buffers buffers = { aligned_alloc(4096, bytes), aligned_alloc(4096, bytes),
                               aligned_alloc(4096, bytes) };
    struct rng rng = { 1 };

    require(buffers.source && buffers.repair && buffers.rebuilt, "out of memory");
    rng_fill(&rng, buffers.source, bytes);
    if (strstr("memcpy", part))
        measure_memcpy(&buffers);
    for (size_t i = 0; i < ARRAY_COUNT(codes); i++) {
        char name[64];

        snprintf(name, sizeof(name), "%s_%u_%u", codes[i].family, codes[i].n, codes[i].k);
        if (strstr(name, part))
            measure_code(&codes[i], &buffers);
    }
    free(buffers.rebuilt);
    free(buffers.repair);
    free(buffers.source);
    return 0;
}

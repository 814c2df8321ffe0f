/* A plan copies the wanted symbols that are at hand, and computes the others either by a matrix
 * or by a RaptorQ schedule. */
#include "codec/plan.h"

#include <errno.h>
#include <stdalign.h>
#include <stdlib.h>
#include <string.h>

#include "codec/id_map.h"
#include "codec/reed_solomon.h"
#include "codec/schedule.h"

/* Deriving a matrix from a schedule takes time in the square of k. */
#define MATRIX_MAX_COLUMNS 4096

struct copy {
    uint32_t from, to;
};

struct codec_plan {
    struct gf_factors factors;
    const struct kernel *kernel;
    struct arena arena;

    struct copy *copies;
    uint32_t copy_count;
    /* The places in `have` and `want` of what the matrix or the schedule reads and writes. */
    uint32_t *inputs, input_count;
    uint32_t *outputs, output_count;

    struct gf_matrix matrix; /* Without rows if the schedule does the work. */
    struct schedule schedule;
};

struct codec_request {
    enum codec_kind kind;
    uint32_t k, have_limit, want_limit;
    const uint32_t *have, *want;
    uint32_t have_count, want_count;

    struct arena arena;
    struct id_map have_index, want_index;
    uint32_t *computed; /* The ids of the plan's outputs. */
};

static int index_ids(struct id_map *map, const uint32_t *ids, uint32_t count, uint32_t limit)
{
    if (codec_id_map_reserve(map, count) < 0)
        return -ENOMEM;
    for (uint32_t i = 0; i < count; i++) {
        if (ids[i] >= limit || codec_id_map_get(map, ids[i]) != ID_ABSENT)
            return -EINVAL;
        codec_id_map_put(map, ids[i], i);
    }
    return 0;
}

static bool has_all_source(const struct codec_request *request)
{
    uint32_t count = 0;

    for (uint32_t i = 0; i < request->have_count; i++)
        count += request->have[i] < request->k;
    return count == request->k;
}

static int split_copies_from_outputs(struct codec_plan *plan, struct codec_request *request)
{
    ARENA_NEW(&request->arena, request->computed, request->want_count);
    ARENA_NEW(&plan->arena, plan->copies, request->want_count);
    ARENA_NEW(&plan->arena, plan->inputs, request->have_count);
    ARENA_NEW(&plan->arena, plan->outputs, request->want_count);
    if (request->arena.failed || plan->arena.failed)
        return -ENOMEM;
    for (uint32_t i = 0; i < request->want_count; i++) {
        uint32_t from = codec_id_map_get(&request->have_index, request->want[i]);

        if (from != ID_ABSENT) {
            plan->copies[plan->copy_count++] = (struct copy){ from, i };
        } else {
            request->computed[plan->output_count] = request->want[i];
            plan->outputs[plan->output_count++] = i;
        }
    }
    return 0;
}

static int allocate_matrix(struct codec_plan *plan)
{
    plan->matrix = (struct gf_matrix){ .rows = plan->output_count, .columns = plan->input_count };
    ARENA_NEW(&plan->arena, plan->matrix.cells, (size_t)plan->output_count * plan->input_count);
    return plan->arena.failed ? -ENOMEM : 0;
}

static int plan_reed_solomon(struct codec_plan *plan, const struct codec_request *request)
{
    for (; plan->input_count < request->k; plan->input_count++)
        plan->inputs[plan->input_count] = plan->input_count;
    if (allocate_matrix(plan) < 0)
        return -ENOMEM;
    codec_reed_solomon_solve(&plan->matrix, request->have, request->computed);
    return 0;
}

static bool matrix_is_quicker(const struct codec_plan *plan)
{
    uint64_t products = (uint64_t)plan->output_count * plan->input_count;

    return plan->input_count <= MATRIX_MAX_COLUMNS &&
           products * plan->kernel->product_cost <
               raptorq_replay_cost(&plan->schedule, plan->kernel);
}

/* A schedule is linear, so run over the identity matrix it writes out its own. Each row of the
 * identity is a window on one run of zeros with a 1 in the middle. */
static int replace_schedule_by_matrix(struct codec_plan *plan, struct arena *arena)
{
    size_t columns = plan->input_count;
    uint8_t *impulse, **out, *scratch;
    const uint8_t **in;

    ARENA_NEW(arena, impulse, 2 * columns);
    ARENA_NEW(arena, in, columns);
    ARENA_NEW(arena, out, plan->output_count);
    ARENA_NEW(arena, scratch, raptorq_replay_scratch_bytes(&plan->schedule, plan->kernel, columns));
    if (arena->failed || allocate_matrix(plan) < 0)
        return -ENOMEM;
    impulse[columns] = 1;
    for (size_t i = 0; i < columns; i++)
        in[i] = impulse + columns - i;
    for (size_t i = 0; i < plan->output_count; i++)
        out[i] = plan->matrix.cells + i * columns;
    raptorq_replay(&plan->schedule, plan->kernel, &plan->factors, in, out, columns, scratch);
    raptorq_schedule_free(&plan->schedule);
    return 0;
}

static int plan_raptorq(struct codec_plan *plan, struct codec_request *request)
{
    struct solver solver;
    int rc = raptorq_solve(&solver, request->k, request->have, request->have_count);

    if (rc == 0 && plan->output_count > 0)
        rc = raptorq_schedule_init(&plan->schedule, &solver, request->computed, plan->output_count);
    codec_arena_free(&solver.arena);
    if (rc < 0 || plan->output_count == 0)
        return rc;
    plan->input_count = plan->schedule.input_count;
    memcpy(plan->inputs, plan->schedule.inputs, plan->input_count * sizeof(*plan->inputs));
    return matrix_is_quicker(plan) ? replace_schedule_by_matrix(plan, &request->arena) : 0;
}

static int build_plan(struct codec_plan *plan, struct codec_request *request)
{
    int rc =
        index_ids(&request->have_index, request->have, request->have_count, request->have_limit);

    if (rc == 0)
        rc = index_ids(&request->want_index, request->want, request->want_count,
                       request->want_limit);
    if (rc == 0)
        rc = request->have_count < request->k ? -EAGAIN : split_copies_from_outputs(plan, request);
    plan->kernel = codec_fastest_kernel();
    if (rc < 0 || (plan->output_count == 0 && has_all_source(request)))
        return rc;
    codec_gf_factors_init(&plan->factors);
    if (request->kind == CODEC_RAPTORQ)
        return plan_raptorq(plan, request);
    return plan_reed_solomon(plan, request);
}

/* Frees the request's memory. */
static int serve_request(struct codec_request *request, struct codec_plan **out)
{
    struct codec_plan *plan = calloc(1, sizeof(*plan));
    int rc = plan ? build_plan(plan, request) : -ENOMEM;

    codec_id_map_free(&request->have_index);
    codec_id_map_free(&request->want_index);
    codec_arena_free(&request->arena);
    if (rc < 0)
        codec_plan_free(plan);
    else
        *out = plan;
    return rc;
}

int codec_plan_new(enum codec_kind kind, uint32_t k, const uint32_t *have, size_t have_count,
                   const uint32_t *want, size_t want_count, struct codec_plan **out)
{
    uint32_t max_k = kind == CODEC_RAPTORQ ? CODEC_RAPTORQ_MAX_K : CODEC_REED_SOLOMON_MAX_N;
    uint32_t max_n = kind == CODEC_RAPTORQ ? CODEC_RAPTORQ_MAX_N : CODEC_REED_SOLOMON_MAX_N;
    struct codec_request request = {
        .kind = kind,
        .k = k,
        .have = have,
        .have_count = (uint32_t)have_count,
        .have_limit = max_n,
        .want = want,
        .want_count = (uint32_t)want_count,
        .want_limit = max_n,
    };

    *out = NULL;
    if ((kind != CODEC_RAPTORQ && kind != CODEC_REED_SOLOMON) || k == 0 || k > max_k ||
        have_count > max_n || want_count > max_n)
        return -EINVAL;
    return serve_request(&request, out);
}

int raptorq_plan_intermediate(uint32_t k, struct codec_plan **out)
{
    uint32_t l = raptorq_code_for(k).l, *ids;
    struct codec_request request = {
        .kind = CODEC_RAPTORQ,
        .k = k,
        .have_count = k,
        .have_limit = k,
        .want_count = l,
        .want_limit = FIRST_COLUMN_ID + l,
    };

    if (!ARENA_NEW(&request.arena, ids, k + l))
        return -ENOMEM;
    for (uint32_t i = 0; i < k + l; i++)
        ids[i] = i < k ? i : FIRST_COLUMN_ID + i - k;
    request.have = ids;
    request.want = ids + k;
    return serve_request(&request, out);
}

void codec_plan_free(struct codec_plan *plan)
{
    if (!plan)
        return;
    raptorq_schedule_free(&plan->schedule);
    codec_arena_free(&plan->arena);
    free(plan);
}

void codec_plan_use_kernel(struct codec_plan *plan, const struct kernel *kernel)
{
    plan->kernel = kernel;
}

/* Scratch holds the addresses of the inputs and the outputs, and then the schedule's own. */
size_t codec_plan_scratch_bytes(const struct codec_plan *plan, size_t symbol_bytes)
{
    return alignof(uint8_t *) + (plan->input_count + plan->output_count) * sizeof(uint8_t *) +
           raptorq_replay_scratch_bytes(&plan->schedule, plan->kernel, symbol_bytes);
}

void codec_plan_run(const struct codec_plan *plan, const uint8_t *const *in, uint8_t *const *out,
                    size_t symbol_bytes, void *scratch)
{
    void *aligned = (uint8_t *)scratch + -(uintptr_t)scratch % alignof(uint8_t *);
    const uint8_t **inputs = aligned;
    uint8_t **outputs = (uint8_t **)aligned + plan->input_count;

    for (size_t i = 0; i < plan->input_count; i++)
        inputs[i] = in[plan->inputs[i]];
    for (size_t i = 0; i < plan->output_count; i++)
        outputs[i] = out[plan->outputs[i]];
    if (plan->matrix.rows > 0)
        plan->kernel->multiply(&plan->factors, &plan->matrix, inputs, outputs, symbol_bytes);
    else if (plan->output_count > 0)
        raptorq_replay(&plan->schedule, plan->kernel, &plan->factors, inputs, outputs, symbol_bytes,
                       outputs + plan->output_count);
    for (size_t i = 0; i < plan->copy_count; i++)
        memcpy(out[plan->copies[i].to], in[plan->copies[i].from], symbol_bytes);
}

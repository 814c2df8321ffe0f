#include "policy/layout.h"

#include <inttypes.h>

#include "policy/plan.h"
#include "policy/sharing.h"
#include "util/mem.h"
#include "util/text.h"

uint32_t code_extra(const struct code *code)
{
    return code->kind == CODEC_RAPTORQ ? PLAN_RAPTORQ_EXTRA : 0;
}

uint32_t code_tolerance(const struct code *code)
{
    uint32_t r = code->n - code->k;

    return r - MIN(r, code_extra(code));
}

const char *code_name(const struct code *code)
{
    return code->kind == CODEC_RAPTORQ ? "RaptorQ" : "Reed-Solomon";
}

enum codec_kind layout_codec(const struct shape *shape, size_t nodes)
{
    if (nodes > CODEC_REED_SOLOMON_MAX_N)
        return CODEC_RAPTORQ;
    if (shape->codec)
        return (enum codec_kind)shape->codec;
    return nodes <= PLAN_REED_SOLOMON_NODES ? CODEC_REED_SOLOMON : CODEC_RAPTORQ;
}

int layout_code(struct shape *shape, size_t n, uint64_t k, struct code *out, struct error *err)
{
    struct code code = { .kind = layout_codec(shape, n), .n = (uint32_t)n };
    uint32_t least_r = code_extra(&code) + 1;

    if (n > SLOTS_MAX)
        return error_set(err, -E2BIG, "%zu nodes are too many: the widest code has %d", n,
                         SLOTS_MAX);
    if (n <= least_r)
        return error_set(err, -EINVAL,
                         "too few nodes: %s needs at least %u to survive the loss of one, not %zu",
                         code_name(&code), least_r + 1, n);
    if (k > n - least_r)
        return error_set(err, -EINVAL,
                         "k = %" PRIu64 " is impossible on %zu nodes: to survive the loss of one, "
                         "%s needs %u fragment%s beyond k; choose k from 1 to %zu",
                         k, n, code_name(&code), least_r, plural(least_r), n - least_r);
    if (k > 0)
        *shape = (struct shape){ .data = (uint32_t)k, .total = code.n, .codec = shape->codec };
    code.k = MIN(MAX(code.n * shape->data / shape->total, 1), code.n - least_r);
    *out = code;
    return 0;
}

void layout_keep_tolerance(struct code *code, const struct code *former)
{
    uint32_t leavers = former->n - MIN(former->n, code->n);

    while (code->k > 1 && code_tolerance(code) + leavers < code_tolerance(former))
        code->k--;
}

struct write_quorum code_write_quorum(const struct code *code)
{
    uint32_t r = code->n - code->k;
    uint32_t beyond_k = code->kind == CODEC_RAPTORQ ? PLAN_RAPTORQ_EXTRA : r > 1;
    uint32_t floor = MIN(code->k + beyond_k, code->n);

    /* A single node is a failure domain too. */
    return (struct write_quorum){
        .min_fragments = MAX(code->n - MAX(2 * r / 3, 1), floor),
        .min_if_one_domain = floor,
    };
}

struct code code_surviving(uint32_t losses)
{
    return (struct code){ CODEC_REED_SOLOMON, .n = losses + 1, .k = 1 };
}

bool layout_is_stored(const struct code *code, const uint32_t *disks, const uint32_t *domains,
                      const struct slots *missing)
{
    uint32_t lacking = slots_count(missing), tolerance = code_tolerance(code);
    uint32_t present = code->n - lacking, first = 0, domain_slots = 0;
    struct write_quorum quorum = code_write_quorum(code);

    if (disks) {
        struct code in_disks = code_surviving(sharing_of(disks, code->n, tolerance).survived);

        quorum = code_write_quorum(&in_disks);
        present = lacking > tolerance
                      ? 0
                      : in_disks.k + sharing_survived(disks, code->n, missing, tolerance - lacking);
    }
    if (present >= quorum.min_fragments || present < quorum.min_if_one_domain)
        return present >= quorum.min_fragments;
    while (!slots_has(missing, first))
        first++;
    for (uint32_t slot = 0; slot < code->n; slot++) {
        if (domains[slot] == domains[first])
            domain_slots++;
        else if (slots_has(missing, slot))
            return false;
    }
    return domain_slots <= code->n - code->k;
}

static int compare_names(const void *a, const void *b, void *context)
{
    const char *const *names = context;

    return strcmp(names[*(const uint32_t *)a], names[*(const uint32_t *)b]);
}

uint32_t layout_number_domains(const char *const *names, uint32_t count, uint32_t *domains)
{
    uint32_t *order = xcalloc(count, sizeof(*order)), distinct = 0;

    for (uint32_t i = 0; i < count; i++)
        order[i] = i;
    qsort_r(order, count, sizeof(*order), compare_names, (void *)names);
    for (uint32_t i = 0; i < count; i++) {
        if (i == 0 || strcmp(names[order[i]], names[order[i - 1]]) != 0)
            distinct++;
        domains[order[i]] = distinct - 1;
    }
    free(order);
    return distinct;
}

struct sort_key {
    uint64_t major, minor;
    uint32_t index;
};

static int compare_keys(const void *left, const void *right)
{
    const struct sort_key *a = left, *b = right;

    if (a->major != b->major)
        return a->major < b->major ? -1 : 1;
    return (a->minor > b->minor) - (a->minor < b->minor);
}

void layout_interleave(const uint32_t *domains, const uint64_t *ranks, uint32_t count,
                       uint32_t *order)
{
    struct sort_key *keys = xcalloc(count, sizeof(*keys));

    for (uint32_t i = 0; i < count; i++)
        keys[i] = (struct sort_key){ .major = domains[i], .minor = ranks[i], .index = i };
    qsort(keys, count, sizeof(*keys), compare_keys);

    /* Each domain's nodes are spaced evenly around a circle, from a starting point of its own. */
    for (uint32_t start = 0, end = 0; start < count; start = end) {
        uint64_t domain = keys[start].major, phase = (uint32_t)keys[start].minor;

        while (end < count && keys[end].major == domain)
            end++;
        for (uint32_t i = start; i < end; i++) {
            keys[i].major = (((uint64_t)(i - start) << 32) + phase) / (end - start);
            keys[i].minor = domain;
        }
    }
    qsort(keys, count, sizeof(*keys), compare_keys);
    for (uint32_t i = 0; i < count; i++)
        order[i] = keys[i].index;
    free(keys);
}

#include "policy/weights.h"

#include <math.h>

#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"

#define NEARLY 0.98
#define STEP 0.998 /* from one size of a slot to the next that is tried */

/* Every slot costs a file and a seek for each object. Beyond these, more gain hardly any space. */
#define AMPLE_SLOTS 128
#define AMPLE_SLOTS_PER_NODE 4

#define LARGEST_NODE_BYTES (UINT64_C(1) << 49) /* so that no sum overflows */
#define NAMED_NODES 12
#define ROW "  %-11s "

const char *survive_noun(struct survive survive)
{
    return survive.domains ? "failure domain" : "disk";
}

const char *survive_option(struct survive survive)
{
    return survive.domains ? "--survive-domains" : "--survive";
}

struct weight_search {
    const struct sized_node *nodes;
    size_t count;
    struct survive survive;
    enum codec_kind codec;
    bool wants_write_margin;

    /* Of the layout that was tried last. Each array has `count` numbers. */
    uint64_t *slots;    /* by node */
    uint64_t *by_place; /* their sums */
    uint64_t *ranked;   /* those, the largest first */
    uint64_t *by_disk;  /* scratch */
};

struct weight_candidate {
    uint64_t tried_bytes, slot_bytes; /* the second is the most that those slots have room for */
    uint64_t n, lost;                 /* `lost` is what the code must survive */
    bool keeps_write_margin;
};

static uint64_t size_of(const struct sized_node *node)
{
    return MIN(node->bytes, LARGEST_NODE_BYTES);
}

static uint32_t place_of(const struct weight_search *search, size_t node)
{
    return search->survive.domains ? search->nodes[node].domain : search->nodes[node].disk;
}

static int descending(const void *a, const void *b)
{
    uint64_t left = *(const uint64_t *)a, right = *(const uint64_t *)b;

    return (left < right) - (left > right);
}

static uint64_t sum(const uint64_t *numbers, size_t count)
{
    uint64_t total = 0;

    for (size_t i = 0; i < count; i++)
        total += numbers[i];
    return total;
}

static void rank_places(struct weight_search *search)
{
    memset(search->by_place, 0, search->count * sizeof(uint64_t));
    for (size_t i = 0; i < search->count; i++)
        search->by_place[place_of(search, i)] += search->slots[i];
    memcpy(search->ranked, search->by_place, search->count * sizeof(uint64_t));
    qsort(search->ranked, search->count, sizeof(uint64_t), descending);
}

/* The nodes of a place share its `cap` by their sizes, but none goes without a slot. */
static void cap_places(struct weight_search *search, uint64_t cap)
{
    uint64_t *left = search->ranked;

    for (size_t place = 0; place < search->count; place++)
        left[place] = MIN(search->by_place[place], cap);
    for (size_t i = 0; i < search->count; i++) {
        uint32_t place = place_of(search, i);
        double share = (double)search->slots[i] / (double)search->by_place[place];
        uint64_t kept = MAX((uint64_t)llround(share * (double)left[place]), 1);

        search->by_place[place] -= search->slots[i];
        search->slots[i] = MIN(kept, search->slots[i]);
        left[place] -= MIN(left[place], search->slots[i]);
    }
}

/* The slots that may be away while a domain is down, if new objects are to survive another disk.
 * Returns 0 where layout_is_stored() asks for no such margin: a code that survives one disk. */
static uint64_t slots_for_writing(struct weight_search *search, uint64_t n, uint64_t lost)
{
    uint64_t *disks = search->by_disk, largest = 0, second = 0, elsewhere = 0, most = 0;
    const struct sized_node *holder = search->nodes;

    memset(disks, 0, search->count * sizeof(*disks));
    for (size_t i = 0; i < search->count; i++) {
        disks[search->nodes[i].disk] += search->slots[i];
        if (disks[search->nodes[i].disk] > largest) {
            holder = &search->nodes[i];
            largest = disks[holder->disk];
        }
    }
    for (const struct sized_node *node = search->nodes; node < search->nodes + search->count;
         node++) {
        second = MAX(second, node->disk != holder->disk ? disks[node->disk] : 0);
        elsewhere = MAX(elsewhere, node->domain != holder->domain ? disks[node->disk] : 0);
    }
    if (n == search->count ? lost == 1 : largest + second > lost)
        return 0;
    for (size_t domain = 0; domain < search->count; domain++)
        most =
            MAX(most, search->by_place[domain] + (domain == holder->domain ? elsewhere : largest));
    return most;
}

static struct weight_candidate try_slot_size(struct weight_search *search, uint64_t bytes)
{
    struct weight_candidate candidate = { .tried_bytes = bytes, .slot_bytes = UINT64_MAX };

    for (size_t i = 0; i < search->count; i++)
        search->slots[i] = size_of(&search->nodes[i]) / bytes;
    rank_places(search);
    cap_places(search, search->ranked[search->survive.count]);
    rank_places(search);
    for (size_t i = 0; i < search->count; i++)
        candidate.slot_bytes =
            MIN(candidate.slot_bytes, size_of(&search->nodes[i]) / search->slots[i]);
    candidate.n = sum(search->slots, search->count);
    candidate.lost = sum(search->ranked, search->survive.count);
    if (search->wants_write_margin) {
        uint64_t for_writing = slots_for_writing(search, candidate.n, candidate.lost);

        candidate.keeps_write_margin = for_writing > candidate.lost;
        candidate.lost = MAX(candidate.lost, for_writing);
    }
    return candidate;
}

static uint64_t k_of(const struct weight_search *search, const struct weight_candidate *candidate)
{
    uint64_t r = candidate->lost + code_extra(&(struct code){ .kind = search->codec });

    return candidate->n - MIN(candidate->n, r);
}

static double space_of(const struct weight_search *search, const struct weight_candidate *candidate)
{
    return (double)k_of(search, candidate) * (double)candidate->slot_bytes;
}

static const struct sized_node *smallest_node(const struct weight_search *search,
                                              uint64_t *largest_bytes)
{
    const struct sized_node *smallest = search->nodes;

    *largest_bytes = 0;
    for (size_t i = 0; i < search->count; i++) {
        smallest = search->nodes[i].bytes < smallest->bytes ? &search->nodes[i] : smallest;
        *largest_bytes = MAX(*largest_bytes, size_of(&search->nodes[i]));
    }
    return smallest;
}

/* Tries ever smaller slots, from one that the smallest node just holds. Returns the first layout
 * with `enough` space, or else the one with the most; its n is 0 if there is none. */
static struct weight_candidate sweep(struct weight_search *search, double enough)
{
    uint64_t widest = search->codec == CODEC_RAPTORQ ? SLOTS_MAX : CODEC_REED_SOLOMON_MAX_N;
    uint64_t ample = MAX(AMPLE_SLOTS, AMPLE_SLOTS_PER_NODE * search->count), largest_bytes;
    uint64_t smallest_bytes = size_of(smallest_node(search, &largest_bytes));
    struct weight_candidate best = { 0 };

    for (uint64_t bytes = smallest_bytes; bytes > 0; bytes = (uint64_t)((double)bytes * STEP)) {
        struct weight_candidate candidate = try_slot_size(search, bytes);
        bool one_each = candidate.n == search->count;

        if (candidate.n > widest || (candidate.n > ample && best.n > 0))
            break;
        if (space_of(search, &candidate) > space_of(search, &best))
            best = candidate;
        if (space_of(search, &best) >= enough ||
            (best.n > 0 && one_each && (double)smallest_bytes >= NEARLY * (double)largest_bytes))
            break;
    }
    return best;
}

/* A commit needs a majority of the nodes, whatever the code. */
static bool majority_survives_a_domain(struct weight_search *search)
{
    for (size_t i = 0; i < search->count; i++)
        search->slots[i] = 1;
    rank_places(search);
    return 2 * search->ranked[0] < search->count;
}

static struct weight_candidate find_layout(struct weight_search *search)
{
    struct weight_candidate best;

    search->wants_write_margin = search->survive.domains && majority_survives_a_domain(search);
    best = sweep(search, INFINITY);
    if (best.n == 0 && search->wants_write_margin) {
        search->wants_write_margin = false;
        best = sweep(search, INFINITY);
    }
    return best.n == 0 ? best : sweep(search, NEARLY * space_of(search, &best));
}

/* Leaves the places ranked by their bytes, and returns how many there are. */
static uint32_t measure_places(struct weight_search *search)
{
    uint32_t places = 0;

    for (size_t i = 0; i < search->count; i++)
        search->slots[i] = size_of(&search->nodes[i]);
    rank_places(search);
    while (places < search->count && search->ranked[places] > 0)
        places++;
    return places;
}

static int refuse_too_few(struct survive survive, uint32_t places, struct error *err)
{
    const char *noun = survive_noun(survive);
    int rc = error_set(err, -EINVAL,
                       "%s %u is impossible: it needs at least %u %ss, and the nodes are in %u; ",
                       survive_option(survive), survive.count, survive.count + 1, noun, places);

    if (!err)
        return rc;
    if (places > 1)
        return error_suffix(err, "the nearest possible is %s %u", survive_option(survive),
                            places - 1);
    return error_suffix(err, "%s",
                        survive.domains ? "the nearest possible is --survive, which counts disks; "
                                          "a domain= tag says which nodes fail together"
                                        : "add a disk");
}

static int refuse_small(const struct sized_node *node, struct error *err)
{
    return error_set(err, -EINVAL,
                     "%s is too small beside the others, with %s: no code has enough slots to give "
                     "it one; the nearest possible layout leaves it out",
                     node->name, units_size(node->bytes).text);
}

static int solve(struct weight_search *search, struct weights *out, struct error *err)
{
    uint32_t places = measure_places(search), lost = search->survive.count;
    uint64_t largest_bytes;
    const struct sized_node *smallest = smallest_node(search, &largest_bytes);
    struct weight_candidate best;

    if (smallest->bytes == 0)
        return error_set(err, -ENOSPC, "%s has no room; make some, or leave it out",
                         smallest->name);
    if (places <= lost)
        return refuse_too_few(search->survive, places, err);
    out->bound_bytes = sum(search->ranked + lost, places - lost);
    out->next_place_bytes = search->ranked[lost - 1];
    best = find_layout(search);
    if (best.n == 0)
        return refuse_small(smallest, err);
    try_slot_size(search, best.tried_bytes);
    out->code = (struct code){ search->codec, (uint32_t)best.n, (uint32_t)k_of(search, &best) };
    out->slot_bytes = best.slot_bytes;
    out->usable_bytes = out->code.k * best.slot_bytes;
    out->keeps_write_margin = best.keeps_write_margin;
    out->slots = xcalloc(search->count, sizeof(*out->slots));
    for (size_t i = 0; i < search->count; i++)
        out->slots[i] = (uint32_t)search->slots[i];
    return 0;
}

int weights_choose(const struct sized_node *nodes, size_t count, const struct shape *shape,
                   struct weights *out, struct error *err)
{
    struct weight_search search = { nodes, count, shape->survive,
                                    .codec = layout_codec(shape, count) };
    int rc;

    *out = (struct weights){ 0 };
    if (count == 0)
        return refuse_too_few(shape->survive, 0, err);
    if (count > SLOTS_MAX)
        return error_set(err, -E2BIG, "%zu nodes are too many: the widest code has %d", count,
                         SLOTS_MAX);
    search.slots = xcalloc(4 * count, sizeof(uint64_t));
    search.by_place = search.slots + count;
    search.ranked = search.slots + 2 * count;
    search.by_disk = search.slots + 3 * count;
    rc = solve(&search, out, err);
    free(search.slots);
    return rc;
}

void weights_free(struct weights *weights)
{
    free(weights->slots);
    weights->slots = NULL;
}

uint32_t *weights_order(const struct weights *weights, size_t count)
{
    uint32_t *order = xcalloc(weights->code.n, sizeof(*order));

    for (uint32_t turn = 0, slot = 0; slot < weights->code.n; turn++)
        for (uint32_t node = 0; node < count; node++)
            if (turn < weights->slots[node])
                order[slot++] = node;
    return order;
}

static void describe_unused(const struct weights *weights, const struct sized_node *nodes,
                            size_t count, struct buffer *out)
{
    uint64_t others_bytes = 0;
    size_t found = 0;

    for (size_t i = 0; i < count; i++) {
        uint64_t unused_bytes = nodes[i].bytes - weights->slots[i] * weights->slot_bytes;
        char *name;

        if (unused_bytes <= nodes[i].bytes / 100)
            continue;
        if (found++ >= NAMED_NODES) {
            others_bytes += MIN(unused_bytes, LARGEST_NODE_BYTES);
            continue;
        }
        name = text_printable(nodes[i].name, strlen(nodes[i].name));
        buffer_printf(out, ROW "%s of %s on %s\n", found == 1 ? "unused" : "",
                      units_size(unused_bytes).text, units_size(nodes[i].bytes).text, name);
        free(name);
    }
    if (found > NAMED_NODES)
        buffer_printf(out, ROW "%s on %zu more\n", "", units_size(others_bytes).text,
                      found - NAMED_NODES);
    if (found == 0)
        buffer_printf(out, ROW "less than 1%% of any disk\n", "unused");
}

void weights_describe(const struct weights *weights, const struct sized_node *nodes, size_t count,
                      struct survive survive, struct buffer *out)
{
    const char *noun = survive_noun(survive);

    buffer_printf(out, ROW "%s, which is %.0f%% of the bound\n", "usable",
                  units_size(weights->usable_bytes).text,
                  100.0 * (double)weights->usable_bytes / (double)weights->bound_bytes);
    if (weights->keeps_write_margin)
        buffer_printf(out,
                      ROW "(it keeps room for one more disk, so that writes go on while a "
                          "domain is down)\n",
                      "");
    buffer_printf(out, ROW "%s: nothing that survives %u %s%s can store more on these\n", "bound",
                  units_size(weights->bound_bytes).text, survive.count, noun,
                  plural(survive.count));
    describe_unused(weights, nodes, count, out);
    buffer_printf(out, ROW "one more %s of %s would help most: all of it would be usable\n",
                  "next disk", noun, units_size(weights->next_place_bytes).text);
}

/* The weighted layout's arithmetic. */
#include "tests/support/unit.h"

#include "policy/weights.h"
#include "util/mem.h"
#include "util/rng.h"

#define TB UINT64_C(1000000000000)
#define MOST_NODES 48
#define SETS 301

struct shelf {
    struct sized_node nodes[MOST_NODES];
    size_t count;
};

static void add(struct shelf *shelf, uint64_t bytes, uint32_t domain)
{
    shelf->nodes[shelf->count] = (struct sized_node){ "it", bytes, (uint32_t)shelf->count, domain };
    shelf->count++;
}

static struct shelf equal_disks(uint32_t count, uint32_t per_domain)
{
    struct shelf shelf = { 0 };

    for (uint32_t i = 0; i < count; i++)
        add(&shelf, 8 * TB + i * GIB, i / per_domain);
    return shelf;
}

/* Checks what every layout must keep: it fits, and it survives what was asked. */
static struct weights lay_out(const struct shelf *shelf, uint32_t count, bool domains)
{
    const struct shape shape = { .survive = { count, domains } };
    struct weights weights;
    struct error err;
    uint32_t *places;

    assert_ok(weights_choose(shelf->nodes, shelf->count, &shape, &weights, &err), &err);
    places = weights_order(&weights, shelf->count);
    for (uint32_t i = 0; i < shelf->count; i++) {
        assert_int_equal(places[i], i);
        assert_true(weights.slots[i] * weights.slot_bytes <= shelf->nodes[i].bytes);
    }
    for (uint32_t slot = 0; slot < weights.code.n; slot++)
        places[slot] =
            domains ? shelf->nodes[places[slot]].domain : shelf->nodes[places[slot]].disk;
    assert_true(sharing_of(places, weights.code.n, code_tolerance(&weights.code)).survived >=
                count);
    assert_true(weights.usable_bytes <= weights.bound_bytes);
    free(places);
    return weights;
}

static void assert_code(struct weights weights, uint32_t n, uint32_t k)
{
    assert_int_equal(weights.code.n, n);
    assert_int_equal(weights.code.k, k);
    weights_free(&weights);
}

static int ascending(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

TEST(random_shelves_get_nearly_all_of_the_bound)
{
    struct rng rng = { 17 };
    double shares[SETS];

    for (size_t set = 0; set < SETS; set++) {
        uint64_t total = 0, largest = 0, second = 0;
        struct shelf shelf = { 0 };
        struct weights weights;

        for (uint64_t count = 5 + rng_below(&rng, 8); count > 0; count--) {
            uint64_t bytes =
                set % 2 ? (2 + rng_below(&rng, 19)) * TB : 2 * TB + rng_below(&rng, 18 * TB);

            add(&shelf, bytes, 0);
            total += bytes;
            second = MAX(second, MIN(largest, bytes));
            largest = MAX(largest, bytes);
        }
        weights = lay_out(&shelf, 2, false);
        assert_int_equal(weights.bound_bytes, total - largest - second);
        assert_int_equal(weights.next_place_bytes, second);
        shares[set] = (double)weights.usable_bytes / (double)weights.bound_bytes;
        weights_free(&weights);
    }
    qsort(shares, SETS, sizeof(*shares), ascending);
    print_message("median %.3f, fifth percentile %.3f, least %.3f\n", shares[SETS / 2],
                  shares[SETS / 20], shares[0]);
    assert_true(shares[SETS / 2] >= 0.97);
    assert_true(shares[SETS / 20] >= 0.90);
}

TEST(random_hosts_and_shared_disks_survive_what_is_asked)
{
    struct rng rng = { 18 };

    for (size_t set = 0; set < 100; set++) {
        uint32_t domains = 3 + (uint32_t)rng_below(&rng, 3);
        struct shelf shelf = { 0 };
        struct weights weights;

        for (uint32_t i = 0; i < 6 + set % 40; i++) {
            add(&shelf, TB + rng_below(&rng, 7 * TB), i % domains);
            if (i >= domains && rng_below(&rng, 5) == 0)
                shelf.nodes[i].disk = shelf.nodes[i - domains].disk;
        }
        weights = lay_out(&shelf, 1 + set % 2, set % 3);
        weights_free(&weights);
    }
}

TEST(sizes_that_divide_reach_the_bound_with_few_slots)
{
    static const uint64_t sizes[] = { 200, 200, 400, 400, 800, 1600 };
    struct shelf shelf = { 0 };
    struct weights weights;

    for (size_t i = 0; i < ARRAY_COUNT(sizes); i++)
        add(&shelf, sizes[i] * MIB, 0);
    weights = lay_out(&shelf, 2, false);
    assert_int_equal(weights.usable_bytes, 1200 * MIB);
    assert_code(weights, 10, 6);
}

TEST(equal_disks_keep_one_slot_each)
{
    struct shelf few = equal_disks(7, 1), many = equal_disks(40, 1);

    assert_code(lay_out(&few, 2, false), 7, 5);
    assert_code(lay_out(&many, 2, false), 40, 36);
}

TEST(a_domain_gets_a_margin_for_writing_only_where_that_helps)
{
    struct shelf three = equal_disks(12, 4), two = equal_disks(8, 4), single = equal_disks(3, 1);

    assert_code(lay_out(&three, 1, true), 12, 7);
    assert_code(lay_out(&three, 2, true), 12, 4);
    assert_code(lay_out(&two, 1, true), 8, 4);
    assert_code(lay_out(&single, 1, true), 3, 2);
}

static void assert_refused(const struct shelf *shelf, struct survive survive, const char *words)
{
    struct weights weights;
    struct error err;

    assert_true(weights_choose(shelf->nodes, shelf->count, &(struct shape){ .survive = survive },
                               &weights, &err) < 0);
    if (!strstr(err.message, words))
        fail_msg("'%s' lacks '%s'", err.message, words);
}

TEST(an_impossible_layout_names_the_nearest)
{
    struct shelf shelf = equal_disks(3, 3);

    assert_refused(&shelf, (struct survive){ 3, false }, "nearest possible is --survive 2");
    assert_refused(&shelf, (struct survive){ 1, true }, "nearest possible is --survive,");
    add(&shelf, GIB, 0);
    assert_refused(&shelf, (struct survive){ 1, false }, "too small beside the others");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(random_shelves_get_nearly_all_of_the_bound),
        cmocka_unit_test(random_hosts_and_shared_disks_survive_what_is_asked),
        cmocka_unit_test(sizes_that_divide_reach_the_bound_with_few_slots),
        cmocka_unit_test(equal_disks_keep_one_slot_each),
        cmocka_unit_test(a_domain_gets_a_margin_for_writing_only_where_that_helps),
        cmocka_unit_test(an_impossible_layout_names_the_nearest),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* The cluster's pure parts: codes, quotas, the spread of narrow groups, and rosters. */
#include "tests/support/unit.h"

#include <zstd.h>

#include "cluster/roster.h"
#include "util/mem.h"
#include "util/rng.h"

static struct code code_for(struct shape *shape, size_t n, uint64_t k)
{
    struct code code;
    struct error err;

    assert_ok(layout_code(shape, n, k, &code, &err), &err);
    return code;
}

TEST(every_width_gets_a_code_that_survives_a_loss)
{
    for (uint32_t n = 2; n <= SLOTS_MAX; n++) {
        struct code code = code_for(&SHAPE_DEFAULT, n, 0);
        struct write_quorum quorum = code_write_quorum(&code);

        assert_int_equal(code.k, 2 * n / 3);
        assert_int_equal(code.kind, n <= 32 ? CODEC_REED_SOLOMON : CODEC_RAPTORQ);
        assert_in_range(code_tolerance(&code), 1, n - code.k);
        assert_in_range(quorum.min_if_one_domain, code.k + code_extra(&code), quorum.min_fragments);
        assert_in_range(quorum.min_fragments, quorum.min_if_one_domain, n - 1);
    }
}

TEST(a_chosen_k_sets_the_overhead_for_later_widths)
{
    struct shape shape = SHAPE_DEFAULT;

    assert_int_equal(code_for(&shape, 10, 9).k, 9);
    assert_int_equal(code_for(&shape, 19, 0).k, 17);
    assert_int_equal(code_for(&shape, 20, 0).k, 18);
    assert_int_equal(code_for(&shape, 32, 31).k, 31);
    assert_int_equal(code_for(&shape, 33, 0).k, 30); /* RaptorQ takes its two */
}

static struct code resized(const struct code *former, size_t n)
{
    struct code code = code_for(&SHAPE_DEFAULT, n, 0);

    layout_keep_tolerance(&code, former);
    return code;
}

TEST(growing_never_costs_tolerance_and_the_overhead_soon_returns)
{
    struct code code = code_for(&SHAPE_DEFAULT, 2, 0);

    for (uint32_t n = 3; n <= 500; n++) {
        struct code next = resized(&code, n), back = resized(&next, n - 1);

        assert_true(code_tolerance(&next) >= code_tolerance(&code));
        assert_true(code_tolerance(&back) + 1 >= code_tolerance(&next));
        assert_in_range(2 * n / 3 - next.k, 0, n > 32 && n < 37 ? 2 : 0);
        code = next;
    }
}

TEST(impossible_codes_are_refused)
{
    struct shape shape = SHAPE_DEFAULT;
    struct code code;

    assert_int_equal(layout_code(&shape, 1, 0, &code, NULL), -EINVAL);
    assert_int_equal(layout_code(&shape, 6, 6, &code, NULL), -EINVAL);
    assert_int_equal(layout_code(&shape, 40, 38, &code, NULL), -EINVAL);
    assert_int_equal(layout_code(&shape, 6, UINT64_C(1) << 32 | 4, &code, NULL), -EINVAL);
    assert_int_equal(layout_code(&shape, SLOTS_MAX + 1, 0, &code, NULL), -E2BIG);
    assert_int_equal(shape.data, 2);
}

/* The first `missing` slots are, in domains of `domain_size` consecutive ones. */
static bool is_stored(struct code code, uint32_t domain_size, uint32_t missing)
{
    uint32_t domains[402];
    struct slots set = { 0 };

    for (uint32_t slot = 0; slot < code.n; slot++) {
        domains[slot] = slot / domain_size;
        if (slot < missing)
            slots_add(&set, slot);
    }
    return layout_is_stored(&code, NULL, domains, &set);
}

TEST(an_object_is_stored_without_two_thirds_of_r_or_one_domain)
{
    const struct code wide = { CODEC_RAPTORQ, 402, 268 }, small = { CODEC_REED_SOLOMON, 12, 8 };

    assert_true(is_stored(wide, 1, 89));
    assert_false(is_stored(wide, 1, 90));
    assert_false(is_stored(wide, 402, 90));
    assert_true(is_stored(wide, 100, 100));
    assert_false(is_stored(wide, 100, 101));
    assert_true(is_stored(wide, 134, 132));
    assert_false(is_stored(wide, 134, 133));
    assert_true(is_stored(small, 3, 3));
    assert_false(is_stored(small, 4, 4));
    assert_true(is_stored((struct code){ CODEC_REED_SOLOMON, 3, 2 }, 3, 1));
    assert_false(is_stored((struct code){ CODEC_REED_SOLOMON, 3, 2 }, 3, 2));
}

static void check_stretches(const uint32_t *domains, const uint32_t *order, uint32_t count,
                            uint32_t width)
{
    for (uint32_t start = 0; start < count; start++) {
        uint32_t in_stretch[8] = { 0 }, in_all[8] = { 0 };

        for (uint32_t i = 0; i < count; i++) {
            in_all[domains[i]]++;
            in_stretch[domains[order[(start + i) % count]]] += i < width;
        }
        for (uint32_t domain = 0; domain < 8; domain++)
            assert_true(in_stretch[domain] <= div_round_up(in_all[domain] * width, count) + 1);
    }
}

TEST(every_stretch_of_the_interleaving_has_each_domain_in_proportion)
{
    struct rng rng = { 1 };

    for (int round = 0; round < 100; round++) {
        uint32_t count = 40 + (uint32_t)rng_below(&rng, 160), domains[200], order[200];
        struct slots seen = { 0 };
        uint64_t lots[200];

        for (uint32_t i = 0; i < count; i++) {
            domains[i] = (uint32_t)rng_below(&rng, 1 + rng_below(&rng, 8));
            lots[i] = rng_next(&rng);
        }
        layout_interleave(domains, lots, count, order);
        for (uint32_t i = 0; i < count; i++)
            slots_add(&seen, order[i]);
        assert_int_equal(slots_count(&seen), count);
        check_stretches(domains, order, count, 20);
    }
}

static struct roster sample_roster(uint32_t n)
{
    struct meta_slot *slots = xcalloc(n, sizeof(*slots));
    struct roster roster = {
        .header = { .shape = SHAPE_DEFAULT, .last_node = n + 1, .last_group = 7 },
        .nodes = xcalloc(n + 1, sizeof(*roster.nodes)),
        .groups = xcalloc(1, sizeof(*roster.groups)),
        .node_count = n + 1,
        .group_count = 1,
    };

    for (uint32_t i = 0; i <= n; i++) {
        roster.nodes[i].number = i + 1;
        roster.nodes[i].role = i < n ? ROLE_MEMBER : ROLE_RETIRED;
        roster.nodes[i].address = xasprintf("http://host%u:7402/%u", i / 67, i % 67);
        memset(&roster.nodes[i].id, 0xa5, ID_BYTES);
        store_le32(&roster.nodes[i].id, 0xfffffff0 + i);
    }
    for (uint32_t slot = 0; slot < n; slot++)
        slots[slot] = (struct meta_slot){ .node = n - slot, .former_node = slot == 1 ? n + 1 : 0 };
    roster.groups[0] = (struct meta_group){
        .number = 7, .current = true, .codec = CODEC_RAPTORQ, .n = n, .k = 2 * n / 3, .slots = slots
    };
    return roster;
}

TEST(a_roster_comes_back_as_it_was_and_takes_a_few_bytes_per_node)
{
    struct roster roster = sample_roster(3010), back;
    struct buffer bytes = { 0 };
    struct error err;

    roster_encode(&roster, &bytes);
    assert_in_range(bytes.size, 1, 5 * 3010);
    assert_ok(roster_decode(&bytes, &back, &err), &err);
    assert_int_equal(bytes.data[0], 1);
    assert_memory_equal(&back.header.shape, &roster.header.shape, offsetof(struct shape, survive));
    assert_int_equal(back.header.shape.survive.count, 0);
    assert_int_equal(back.header.last_node, roster.header.last_node);
    assert_int_equal(back.header.last_group, roster.header.last_group);
    assert_int_equal(back.node_count, 3011);
    for (size_t i = 0; i < back.node_count; i++) {
        assert_int_equal(back.nodes[i].number, roster.nodes[i].number);
        assert_int_equal(back.nodes[i].role, roster.nodes[i].role);
        assert_true(id_equal(&back.nodes[i].id, &roster.nodes[i].id));
        assert_string_equal(back.nodes[i].address, roster.nodes[i].address);
    }
    assert_int_equal(back.groups[0].k, 2006);
    assert_memory_equal(back.groups[0].slots, roster.groups[0].slots,
                        3010 * sizeof(struct meta_slot));
    roster_free(&roster);
    roster_free(&back);
    buffer_free(&bytes);
}

TEST(a_roster_is_laid_out_as_the_manual_says)
{
    static const char plain[] = "\2\3\0\5\4" /* the header */
                                "\2"
                                "\2\xff\0\0\0\0\0\0\0\0\0\0\0\0\0\0\7\0\2/a"
                                "\3\2\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\2/b"
                                "\1"
                                "\4\0\1\2\2\1"
                                "\5\0\xfd\xff\xff\xff\x0f\5";
    uint8_t data[256] = { 1 };
    struct buffer bytes = { .data = data };
    struct roster roster;
    struct error err;

    bytes.size = 1 + ZSTD_compress(data + 1, sizeof(data) - 1, plain, sizeof(plain) - 1, 1);
    assert_ok(roster_decode(&bytes, &roster, &err), &err);
    assert_int_equal(roster.nodes[1].number, 5);
    assert_string_equal(id_hex(&roster.nodes[1].id).text, "01000000000000000000000000000007");
    assert_string_equal(roster.nodes[1].address, "/b");
    assert_int_equal(roster.groups[0].codec, CODEC_REED_SOLOMON);
    assert_int_equal(roster.groups[0].slots[1].node, 2);
    assert_int_equal(roster.groups[0].slots[1].former_node, 5);
    roster_free(&roster);

    data[0] = 3;
    assert_int_equal(roster_decode(&bytes, &roster, &err), -EPROTONOSUPPORT);
    assert_non_null(strstr(err.message, "newer"));
}

#define TWO_NODES                                                                                  \
    "\2"                                                                                           \
    "\2\xff\0\0\0\0\0\0\0\0\0\0\0\0\0\0\7\0\2/a"                                                   \
    "\3\2\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\2/b"
#define TWO_SLOTS_ON_ONE_NODE "\1\4\0\1\2\3\1\2\0\3\0\0\0"

static int decode_plain(uint8_t version, const char *plain, size_t size, struct roster *roster)
{
    uint8_t data[256] = { version };
    struct buffer bytes = { .data = data };

    bytes.size = 1 + ZSTD_compress(data + 1, sizeof(data) - 1, plain, size, 1);
    return roster_decode(&bytes, roster, NULL);
}

TEST(only_a_roster_of_version_2_gives_a_node_several_slots)
{
    static const char first[] = "\2\3\0\5\4" TWO_NODES TWO_SLOTS_ON_ONE_NODE;
    static const char second[] = "\2\3\0\5\4\1\1\x7f" TWO_NODES TWO_SLOTS_ON_ONE_NODE;
    struct roster roster;

    assert_int_equal(decode_plain(1, first, sizeof(first) - 1, &roster), -EBADMSG);
    assert_int_equal(decode_plain(2, second, sizeof(second) - 1, &roster), 0);
    assert_int_equal(roster.header.shape.survive.count, 1);
    assert_true(roster.header.shape.survive.domains);
    assert_int_equal(roster.header.shape.slot_bytes, 127);
    assert_int_equal(roster.groups[0].slots[2].node, 5);
    roster_free(&roster);
}

static bool spoil(struct roster *roster, int how)
{
    struct meta_slot *slots = (struct meta_slot *)roster->groups[0].slots;

    switch (how) {
    case 0:
        roster->header.shape.survive.count = SLOTS_MAX + 1;
        return true;
    case 1:
        slots[0].node = 99;
        return true;
    case 2:
        slots[0].former_node = 99;
        return true;
    case 3:
        roster->nodes[3].id = roster->nodes[0].id;
        return true;
    case 4:
        roster->groups[0].k = roster->groups[0].n;
        return true;
    case 5:
        roster->groups[0].current = false;
        return true;
    case 6:
        roster->header.last_node = 2;
        return true;
    case 7:
        roster->header.shape.total = 0;
        return true;
    default:
        return false;
    }
}

TEST(a_roster_that_contradicts_itself_is_refused)
{
    bool spoilt = true;

    for (int how = 0; spoilt; how++) {
        struct roster roster = sample_roster(6), back;
        struct buffer bytes = { 0 };

        spoilt = spoil(&roster, how);
        roster_encode(&roster, &bytes);
        assert_int_equal(roster_decode(&bytes, &back, NULL), spoilt ? -EBADMSG : 0);
        roster_free(&roster);
        roster_free(&back);
        buffer_free(&bytes);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_width_gets_a_code_that_survives_a_loss),
        cmocka_unit_test(a_chosen_k_sets_the_overhead_for_later_widths),
        cmocka_unit_test(growing_never_costs_tolerance_and_the_overhead_soon_returns),
        cmocka_unit_test(impossible_codes_are_refused),
        cmocka_unit_test(an_object_is_stored_without_two_thirds_of_r_or_one_domain),
        cmocka_unit_test(every_stretch_of_the_interleaving_has_each_domain_in_proportion),
        cmocka_unit_test(a_roster_comes_back_as_it_was_and_takes_a_few_bytes_per_node),
        cmocka_unit_test(a_roster_is_laid_out_as_the_manual_says),
        cmocka_unit_test(only_a_roster_of_version_2_gives_a_node_several_slots),
        cmocka_unit_test(a_roster_that_contradicts_itself_is_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

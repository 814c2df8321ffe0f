/* The count of what the kernel knows, against plain counters. */
#include "volume/files/references.h"

#include "tests/support/unit.h"
#include "util/rng.h"

#define INODES 200

/* Far enough apart for some to share a counter. */
#define STRIDE (UINT64_C(1) << 17)

struct kernel {
    uint64_t counts[INODES];
    bool orphaned[INODES], released[INODES];
};

static void release(void *context, uint64_t ino)
{
    struct kernel *kernel = context;
    size_t i = ino / STRIDE;

    assert_int_equal(kernel->counts[i], 0);
    assert_true(kernel->orphaned[i] && !kernel->released[i]);
    kernel->released[i] = true;
}

static void forget(struct references *references, struct kernel *kernel, size_t i, uint64_t count)
{
    kernel->counts[i] -= count;
    references_drop(references, i * STRIDE, count);
}

static void run(size_t exact_limit, bool prompt)
{
    struct kernel kernel = { 0 };
    struct references *references = references_new(&system_os, exact_limit, release, &kernel);
    struct rng rng = { exact_limit };

    for (int step = 0; step < 20000; step++) {
        size_t i = rng_below(&rng, INODES);
        uint64_t choice = rng_below(&rng, 100);

        if (choice == 0 && !kernel.orphaned[i]) {
            kernel.orphaned[i] = true;
            references_orphan(references, i * STRIDE);
        } else if (choice < 60 && !kernel.orphaned[i]) {
            kernel.counts[i]++;
            references_add(references, i * STRIDE, i % 2);
        } else if (kernel.counts[i] > 0) {
            forget(references, &kernel, i, 1 + rng_below(&rng, kernel.counts[i]));
        }
        assert_true(i % 2 == 0 || references_may_have_xattrs(references, i * STRIDE));
        if (prompt)
            assert_int_equal(kernel.released[i], kernel.orphaned[i] && kernel.counts[i] == 0);
    }
    for (size_t i = 0; i < INODES; i++)
        forget(references, &kernel, i, kernel.counts[i]);
    assert_memory_equal(kernel.released, kernel.orphaned, sizeof(kernel.released));
    references_free(references);
}

TEST(an_orphan_goes_as_soon_as_it_is_forgotten)
{
    run(SIZE_MAX, true);
}

TEST(past_the_limit_it_goes_late_but_never_early)
{
    run(0, false);
    run(INODES, false);
}

TEST(an_inode_without_attributes_needs_no_query_until_it_gets_one)
{
    struct references *references = references_new(&system_os, SIZE_MAX, release, NULL);

    references_add(references, 5, false);
    assert_false(references_may_have_xattrs(references, 5));
    references_note_xattrs(references, 5);
    assert_true(references_may_have_xattrs(references, 5));
    references_free(references);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_orphan_goes_as_soon_as_it_is_forgotten),
        cmocka_unit_test(past_the_limit_it_goes_late_but_never_early),
        cmocka_unit_test(an_inode_without_attributes_needs_no_query_until_it_gets_one),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

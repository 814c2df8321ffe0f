/* Objects on healthy servers: what is written reads back, whatever becomes of the fragments. */
#include <stdio.h>
#include <unistd.h>

#include "backend/object/chunks.h"
#include "backend/object/coder.h"
#include "tests/support/sample.h"
#include "util/mem.h"
#include "util/rng.h"

#define PAGE_BYTES (4 * KIB)

static void read_all(struct sample *sample)
{
    sample_read(sample, 0, sample->size);
}

/* Lengths of every order of magnitude. */
static void read_at_random(struct sample *sample, int count)
{
    struct rng rng = { sample->size };

    for (int i = 0; i < count; i++) {
        uint64_t offset = rng_below(&rng, sample->size + 1), left = sample->size - offset;

        sample_read(sample, offset, rng_below(&rng, left + 1) >> rng_below(&rng, 12));
    }
    read_all(sample);
}

static struct slots delete_at_random(struct sample *sample, uint32_t count)
{
    struct rng rng = { count };
    struct slots lost = { 0 };

    while (slots_count(&lost) < count) {
        uint32_t slot = (uint32_t)rng_below(&rng, sample->rig->placement.code.n);

        if (!slots_has(&lost, slot))
            sample_delete(sample, slot);
        slots_add(&lost, slot);
    }
    return lost;
}

static int repair(struct sample *sample, const struct slots *wanted)
{
    return object_repair(sample->rig->store, &sample->rig->placement, &sample->object, wanted,
                         &sample->written, &sample->io, &sample->err);
}

static void assert_all_sound(struct sample *sample)
{
    struct verify_result result = sample_verify(sample);

    assert_int_equal(slots_count(&result.sound), sample->rig->placement.code.n);
    assert_int_equal(result.weakest_block, sample->rig->placement.code.n);
}

static void make_text(uint8_t *out, size_t bytes)
{
    static const char words[][9] = { "static  ", "struct  ", "return;\n", "uint64_t" };
    struct rng rng = { bytes };

    for (size_t at = 0; at < bytes; at += 8)
        memcpy(out + at, words[rng_below(&rng, ARRAY_COUNT(words))], MIN(8, bytes - at));
}

TEST(every_size_survives_every_loss_that_a_small_code_bears)
{
    const struct code codes[] = { RS(1, 1), RS(2, 1), RS(3, 2), RS(12, 8) };

    for (size_t i = 0; i < ARRAY_COUNT(codes); i++) {
        size_t block = codes[i].k * PAGE_BYTES;
        const size_t sizes[] = { 0, 1, block - 1, block, block + 1, 40 * block - 5 };
        struct sample *sample = sample_new(state, codes[i], i == 2, 40 * block);

        for (size_t j = 0; j < ARRAY_COUNT(sizes); j++) {
            struct slots lost;

            sample->size = sizes[j];
            sample_store(sample);
            read_at_random(sample, 5);
            lost = delete_at_random(sample, codes[i].n - codes[i].k);
            read_at_random(sample, 5);
            assert_ok(repair(sample, &lost), &sample->err);
            assert_all_sound(sample);
        }
    }
}

TEST(wide_codes_read_and_repair_with_nearly_a_third_gone)
{
    const struct code codes[] = { RAPTORQ(402, 268), RAPTORQ(3010, 2150) };

    for (size_t i = 0; i < ARRAY_COUNT(codes); i++) {
        struct sample *sample = sample_new(state, codes[i], false, codes[i].k * 2 * PAGE_BYTES - 9);
        struct slots lost;

        sample_store(sample);
        assert_in_range(sample_read(sample, 5000, PAGE_BYTES), PAGE_BYTES, 16 * KIB);
        assert_int_equal(rig_events(sample->rig, FRAGMENT_OK), 2);
        lost = delete_at_random(sample, codes[i].n - codes[i].k - 2);
        read_all(sample);
        assert_ok(repair(sample, &lost), &sample->err);
        assert_memory_equal(&sample->written.written, &lost, sizeof(lost));
        assert_in_range(sample->io.read_bytes, sample->size, sample->size * 115 / 100);
        assert_all_sound(sample);
    }
}

TEST(padding_is_small_at_every_size)
{
    const struct code code = RAPTORQ(402, 268);

    for (uint64_t size = MIB; size < 2 * GIB; size += size / 37) {
        struct object object = { .packed_bytes = size,
                                 .symbol_bytes = shape_choose_symbol_bytes(size, code.k) };

        assert_in_range(object_fragment_bytes(&object, &code) * code.n, size * 3 / 2, size * 8 / 5);
        assert_true(size < 34 * MIB || object.symbol_bytes == PAGE_BYTES);
    }
}

TEST(an_object_larger_than_the_ring_is_repaired_to_the_same_bytes)
{
    struct sample *sample = sample_new(state, RS(6, 4), true, 9 * MIB + 1);
    struct slots wanted = slots_between(3, 5);
    struct buffer before[2];
    uint8_t hash[HASH128_BYTES];

    sample_store(sample);
    hash128(sample->data, sample->size, 0, hash);
    assert_memory_equal(sample->object.hash, hash, sizeof(hash));
    for (uint32_t i = 0; i < 2; i++) {
        before[i] = sample_load(sample, 3 + i);
        sample_delete(sample, 3 + i);
    }
    read_at_random(sample, 10);
    assert_ok(repair(sample, &wanted), &sample->err);
    assert_in_range(sample->io.read_bytes, sample->size, sample->size * 115 / 100);
    for (uint32_t i = 0; i < 2; i++) {
        struct buffer after = sample_load(sample, 3 + i);

        assert_int_equal(after.size, object_fragment_bytes(&sample->object, &RS(6, 4)));
        assert_memory_equal(after.data, before[i].data, after.size);
        buffer_free(&after);
        buffer_free(&before[i]);
    }
}

/* Two answers in four are yes, so each rest is one short step. */
static bool yield_often(struct object_io *io)
{
    static unsigned asked;

    (void)io;
    return asked++ % 4 < 2;
}

TEST(a_repair_and_a_check_go_on_after_their_rests)
{
    struct sample *sample = sample_new(state, RS(6, 4), false, 256 * KIB);
    struct slots wanted = slots_between(3, 5);
    struct verify_result result;

    sample_store(sample);
    sample_delete(sample, 3);
    sample_delete(sample, 4);
    sample->io.should_yield = yield_often;
    assert_ok(repair(sample, &wanted), &sample->err);
    assert_true(sample->io.yielded_us > 0);
    assert_in_range(sample->io.read_bytes, sample->size, sample->size * 115 / 100);
    result = sample_verify(sample);
    assert_int_equal(slots_count(&result.sound), 6);
}

TEST(nothing_is_written_from_a_source_that_does_not_match_its_hash)
{
    struct sample *sample = sample_new(state, RS(3, 2), false, 6 * MIB);
    struct slots wanted = slots_between(2, 3);
    struct object copy = { .name = id_random(&system_os) };
    struct rig *rig = sample->rig;
    struct verify_result result;

    sample_store(sample);
    sample_delete(sample, 2);
    sample->object.hash[0] ^= 1;
    assert_int_equal(repair(sample, &wanted), -EIO);
    result = sample_verify(sample);
    assert_true(slots_has(&result.absent, 2));
    assert_int_equal(object_copy(rig->store, &rig->placement, &sample->object, &rig->placement, 3,
                                 &copy, &sample->written, &sample->io, &sample->err),
                     -EIO);
    sample->object = copy;
    result = sample_verify(sample);
    assert_int_equal(slots_count(&result.absent), 3);
}

TEST(a_copy_to_another_code_holds_the_same_packed_bytes)
{
    struct sample *sample = sample_new(state, RAPTORQ(40, 26), true, 12 * MIB);
    struct object copy = { .name = id_random(&system_os) };
    struct rig *rig = sample->rig, narrow;

    make_text(sample->data, 4 * MIB);
    sample->options.compression = COMPRESSION_ZSTD;
    sample_store(sample);
    delete_at_random(sample, 10);
    narrow = *rig;
    narrow.placement.code = RS(5, 3);
    assert_ok(object_copy(rig->store, &rig->placement, &sample->object, &narrow.placement, 5, &copy,
                          &sample->written, &sample->io, &sample->err),
              &sample->err);
    assert_int_equal(copy.packed_bytes, sample->object.packed_bytes);
    assert_memory_equal(copy.hash, sample->object.hash, sizeof(copy.hash));
    rig->placement.code = narrow.placement.code;
    sample->object = copy;
    read_all(sample);
    assert_all_sound(sample);
}

TEST(damage_scattered_over_all_fragments_is_read_around_and_repaired)
{
    for (int encrypted = 0; encrypted < 2; encrypted++) {
        struct sample *sample = sample_new(state, RS(6, 4), encrypted, 400 * PAGE_BYTES);
        struct slots all = slots_between(0, 6);
        struct verify_result result;

        sample_store(sample);
        for (uint32_t block = 0; block < 100; block += 1 + block % 7) {
            sample_spoil(sample, block % 6, block);
            sample_spoil(sample, (block + 1 + block / 6 % 5) % 6, block);
        }
        result = sample_verify(sample);
        assert_int_equal(slots_count(&result.corrupt), 6);
        assert_int_equal(result.weakest_block, 4);
        read_at_random(sample, 20);
        assert_ok(repair(sample, &all), &sample->err);
        assert_all_sound(sample);
    }
}

/* Leaves slots 0 to 5 wrong, each in its own way. */
static void misplace_fragments(struct sample *sample)
{
    size_t stride = PAGE_BYTES + TAG_BYTES;
    struct buffer older = sample_load(sample, 0), held[6];
    uint8_t *first;

    sample_store(sample);
    for (uint32_t slot = 0; slot < 6; slot++)
        held[slot] = sample_load(sample, slot);
    sample_replace(sample, 0, &older);
    sample_replace(sample, 1, &held[2]);
    sample_replace(sample, 2, &held[1]);
    first = held[3].data + FRAGMENT_HEADER_BYTES;
    memcpy(first + stride, first, stride);
    held[4].size -= stride + 1;
    held[5].size = 0;
    for (uint32_t slot = 0; slot < 6; slot++) {
        if (slot >= 3)
            sample_replace(sample, slot, &held[slot]);
        buffer_free(&held[slot]);
    }
    buffer_free(&older);
}

TEST(swapped_replayed_and_truncated_fragments_are_named)
{
    for (int encrypted = 0; encrypted < 2; encrypted++) {
        struct sample *sample = sample_new(state, RS(14, 8), encrypted, 64 * PAGE_BYTES);
        struct slots bad = slots_between(0, 6);
        struct verify_result result;

        sample_store(sample);
        misplace_fragments(sample);
        read_all(sample);
        for (uint32_t slot = 0; slot < 14; slot++)
            assert_int_equal(sample->rig->slots[slot].events[FRAGMENT_CORRUPT] > 0, slot < 6);
        result = sample_verify(sample);
        assert_memory_equal(&result.corrupt, &bad, sizeof(bad));
        assert_int_equal(slots_count(&result.sound), 8);
    }
}

TEST(verifying_checks_headers_and_lengths_too)
{
    struct sample *sample = sample_new(state, RS(5, 2), false, 10 * PAGE_BYTES);
    struct slots bad = slots_between(0, 3);
    struct verify_result result;

    sample_store(sample);
    for (uint32_t slot = 0; slot < 3; slot++) {
        struct buffer fragment = sample_load(sample, slot);

        if (slot == 2)
            buffer_put_u8(&fragment, 0);
        else
            fragment.data[slot * (FRAGMENT_HEADER_BYTES - 1)] ^= 1;
        sample_replace(sample, slot, &fragment);
        buffer_free(&fragment);
    }
    sample_delete(sample, 3);
    result = sample_verify(sample);
    assert_memory_equal(&result.corrupt, &bad, sizeof(bad));
    assert_true(slots_has(&result.absent, 3) && slots_has(&result.sound, 4));
    assert_int_equal(result.weakest_block, 4);
}

TEST(past_the_limit_what_is_left_is_delivered_and_the_rest_is_an_error)
{
    struct sample *sample = sample_new(state, RS(6, 4), false, 40 * PAGE_BYTES);
    struct outcome outcome;

    sample_store(sample);
    for (uint32_t slot = 2; slot < 5; slot++)
        sample_spoil(sample, slot, 5);
    outcome = sample_try_read(sample, 1, sample->size - 1, &sample->io);
    assert_int_equal(outcome.rc, -EIO);
    assert_int_equal(outcome.delivered_bytes, 22 * PAGE_BYTES - 1);
    sample_read(sample, 24 * PAGE_BYTES, 16 * PAGE_BYTES);

    for (uint32_t slot = 0; slot < 3; slot++)
        sample->rig->slots[slot].route.quality = ROUTE_NONE;
    sample->rig->slots[3].route.quality = ROUTE_DOUBTFUL;
    sample_read(sample, 3 * PAGE_BYTES, PAGE_BYTES);
    sample->io.read_bytes = 0;
    assert_int_equal(sample_try_read(sample, 0, sample->size, &sample->io).rc, -EIO);
    assert_int_equal(sample->io.read_bytes, 0);
    assert_int_equal(sample_try_read(sample, 1, sample->size, &sample->io).rc, -EINVAL);
}

TEST(doubtful_nodes_are_asked_only_when_the_good_ones_do_not_suffice)
{
    struct sample *sample = sample_new(state, RS(3, 2), false, 20 * PAGE_BYTES);
    struct rig_slot *doubted = &sample->rig->slots[0];

    sample_store(sample);
    doubted->route.quality = ROUTE_DOUBTFUL;
    read_at_random(sample, 5);
    assert_int_equal(doubted->events[FRAGMENT_OK], 0);
    sample_delete(sample, 2);
    read_all(sample);
    assert_int_equal(doubted->events[FRAGMENT_OK], 1);
    assert_ok(sample_write(sample), &sample->err);
    assert_false(slots_has(&sample->written.written, 0));
}

static void read_singular_set(struct sample *sample, char *ids)
{
    struct rig *rig = sample->rig;
    uint32_t k = rig->placement.code.k;

    for (uint32_t slot = 0; slot < rig->placement.code.n; slot++)
        rig->slots[slot].route.quality = ROUTE_NONE;
    for (uint32_t i = 0; i < k; i++)
        rig->slots[strtoul(ids + 1, &ids, 10)].route.quality = ROUTE_GOOD;
    assert_int_equal(sample_try_read(sample, 0, sample->size, &sample->io).rc, -EIO);
    rig->slots[strtoul(ids, NULL, 10)].route.quality = ROUTE_DOUBTFUL;
    read_all(sample);
}

TEST(a_singular_set_gets_one_more_symbol)
{
    FILE *file = fopen("tests/vectors/raptorq-singular.tsv", "r");
    struct sample *sample = NULL;
    char line[8192], *ids;
    int sets = 0;

    assert_non_null(file);
    while (fgets(line, sizeof(line), file)) {
        uint32_t k = (uint32_t)strtoul(line, &ids, 10);

        if (k == 0)
            continue;
        if (!sample || sample->rig->placement.code.k != k) {
            sample = sample_new(state, RAPTORQ(k < 100 ? 2 * k : k * 3 / 2, k), false,
                                2 * PAGE_BYTES * k);
            sample_store(sample);
        }
        read_singular_set(sample, ids);
        sets++;
    }
    fclose(file);
    assert_int_equal(sets, 20);
}

TEST(compressed_objects_are_small_and_read_anywhere)
{
    struct sample *sample = sample_new(state, RS(6, 4), true, 3 * MIB + 77);

    make_text(sample->data, MIB + 1000);
    make_text(sample->data + MIB + 300 * KIB, sample->size - MIB - 300 * KIB);
    for (enum compression method = COMPRESSION_ZLIB; method <= COMPRESSION_ZSTD; method++) {
        sample->options.compression = method;
        sample->options.level = method == COMPRESSION_ZLIB ? 1 : 5;
        sample_store(sample);
        assert_int_equal(sample->object.compression, method);
        assert_in_range(sample->object.packed_bytes, 300 * KIB, sample->size / 3);
        read_at_random(sample, 20);
        assert_in_range(sample_read(sample, MIB + 100 * KIB, 100), 100, 16 * KIB);
        assert_in_range(sample_read(sample, 100, 100), 100, CHUNK_BYTES);
        delete_at_random(sample, 2);
        read_at_random(sample, 10);
    }
}

TEST(a_read_may_span_many_pages_of_the_index)
{
    struct sample *sample = sample_new(state, RS(3, 2), false, 129 * MIB);

    memset(sample->data + 100, 0, sample->size - 200);
    sample->options.compression = COMPRESSION_ZSTD;
    sample_store(sample);
    sample_read(sample, 32 * MIB, 1);
    sample_read(sample, 50, sample->size - 100);
}

TEST(data_is_stored_as_it_is_without_a_gain_or_without_room)
{
    struct sample *sample = sample_new(state, RS(3, 2), false, MIB);

    sample->options.compression = COMPRESSION_ZSTD;
    sample_store(sample);
    assert_int_equal(sample->object.compression, COMPRESSION_NONE);
    make_text(sample->data, sample->size);
    sample->options.scratch_dir = "/nonexistent";
    sample_store(sample);
    assert_int_equal(sample->object.packed_bytes, sample->size);
    read_all(sample);
}

TEST(an_encrypted_volume_shows_nothing_and_takes_no_plain_fragment)
{
    struct sample *sample = sample_new(state, RS(3, 2), true, 8 * PAGE_BYTES);
    struct rig *rig = sample->rig;
    struct store *encrypted = rig->store;
    struct keyring *plain;
    struct buffer fragment;

    memset(sample->data, 0, sample->size);
    sample_store(sample);
    fragment = sample_load(sample, 0);
    assert_null(memmem(fragment.data, fragment.size, sample->data, 16));
    assert_null(memmem(fragment.data + 200, fragment.size - 200, fragment.data + 100, 16));
    buffer_free(&fragment);

    assert_ok(
        keyring_create(&system_os, keyring_volume(rig->keys), NULL, NULL, &plain, &sample->err),
        &sample->err);
    rig->store = store_new(&system_os, rig->transport, plain);
    sample_store(sample);
    store_free(rig->store);
    keyring_free(plain);
    rig->store = encrypted;
    assert_int_equal(sample_try_read(sample, 0, 1, &sample->io).rc, -EIO);
    assert_int_equal(sample_verify(sample).weakest_block, 0);
}

static void assert_widened(struct sample *sample, uint64_t offset, uint64_t bytes, uint64_t start,
                           uint64_t end)
{
    object_widen(&sample->rig->placement, &sample->object, &offset, &bytes);
    assert_int_equal(offset, start);
    assert_int_equal(offset + bytes, end);
}

TEST(a_range_is_widened_only_to_what_is_decoded_anyway)
{
    struct sample *sample = sample_new(state, RS(3, 2), false, 0);

    sample->object = (struct object){ .size = 99000, .packed_bytes = 99000, .symbol_bytes = 4096 };
    sample->rig->slots[0].hidden = true;
    assert_widened(sample, 5000, 10, 5000, 5010);
    assert_widened(sample, 8190, 10, 0, 16384);
    assert_widened(sample, 98400, 10, 98304, 99000);
    sample->object.compression = COMPRESSION_ZSTD;
    assert_widened(sample, 5000, 10, 0, CHUNK_BYTES);
}

TEST(only_a_fragments_own_name_parses)
{
    const char *const endings[] = { "", ".", ".01", ".8192", ".1.5", ".-1", ".1 ", ".4294967297" };
    struct id name = id_random(&system_os), parsed;
    char path[FRAGMENT_PATH_MAX];
    uint32_t slot;

    fragment_path(&name, &name, SLOTS_MAX - 1, path);
    assert_true(fragment_name_parse(strrchr(path, '/') + 1, &parsed, &slot));
    assert_true(id_equal(&name, &parsed) && slot == SLOTS_MAX - 1);
    for (size_t i = 0; i < ARRAY_COUNT(endings); i++) {
        snprintf(path, sizeof(path), "%s%s", id_hex(&name).text, endings[i]);
        assert_false(fragment_name_parse(path, &parsed, &slot));
    }
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        SAMPLE_TEST(every_size_survives_every_loss_that_a_small_code_bears),
        SAMPLE_TEST(wide_codes_read_and_repair_with_nearly_a_third_gone),
        SAMPLE_TEST(padding_is_small_at_every_size),
        SAMPLE_TEST(an_object_larger_than_the_ring_is_repaired_to_the_same_bytes),
        SAMPLE_TEST(a_repair_and_a_check_go_on_after_their_rests),
        SAMPLE_TEST(nothing_is_written_from_a_source_that_does_not_match_its_hash),
        SAMPLE_TEST(a_copy_to_another_code_holds_the_same_packed_bytes),
        SAMPLE_TEST(damage_scattered_over_all_fragments_is_read_around_and_repaired),
        SAMPLE_TEST(swapped_replayed_and_truncated_fragments_are_named),
        SAMPLE_TEST(verifying_checks_headers_and_lengths_too),
        SAMPLE_TEST(past_the_limit_what_is_left_is_delivered_and_the_rest_is_an_error),
        SAMPLE_TEST(doubtful_nodes_are_asked_only_when_the_good_ones_do_not_suffice),
        SAMPLE_TEST(a_singular_set_gets_one_more_symbol),
        SAMPLE_TEST(compressed_objects_are_small_and_read_anywhere),
        SAMPLE_TEST(a_read_may_span_many_pages_of_the_index),
        SAMPLE_TEST(data_is_stored_as_it_is_without_a_gain_or_without_room),
        SAMPLE_TEST(an_encrypted_volume_shows_nothing_and_takes_no_plain_fragment),
        SAMPLE_TEST(a_range_is_widened_only_to_what_is_decoded_anyway),
        SAMPLE_TEST(only_a_fragments_own_name_parses),
    };

    if (argc > 1)
        cmocka_set_test_filter(argv[1]);
    return cmocka_run_group_tests(tests, NULL, NULL);
}

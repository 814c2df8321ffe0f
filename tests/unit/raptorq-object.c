/* Whole objects: the wire formats, partitioning, the encoder and the decoder. It is linked so that
 * allocations come through here, to be counted and refused. */
#include <errno.h>
#include <string.h>
#include <zlib.h>

#include "codec/codec.h"
#include "tests/support/unit.h"
#include "util/mem.h"
#include "util/rng.h"

#define ID(block, symbol) ((struct raptorq_payload_id){ block, symbol })

static unsigned long allocations, refused_allocation;

void *__real_calloc(size_t count, size_t bytes);
void *__wrap_calloc(size_t count, size_t bytes);
void *__real_reallocarray(void *old, size_t count, size_t bytes);
void *__wrap_reallocarray(void *old, size_t count, size_t bytes);

void *__wrap_calloc(size_t count, size_t bytes)
{
    return ++allocations == refused_allocation ? NULL : __real_calloc(count, bytes);
}

void *__wrap_reallocarray(void *old, size_t count, size_t bytes)
{
    return ++allocations == refused_allocation ? NULL : __real_reallocarray(old, count, bytes);
}

/* Refusing memory must leave things as they were, so a second try has to work. */
#define RETRIED(call)                                                                              \
    __extension__({                                                                                \
        int rc_ = (call);                                                                          \
        rc_ == -ENOMEM ? (call) : rc_;                                                             \
    })

struct transfer {
    struct raptorq_info info;
    uint8_t *object, *received, *packet;
    struct raptorq_encoder *encoder;
    struct raptorq_decoder *decoder;
};

static struct transfer begin(struct raptorq_info info)
{
    struct transfer t = {
        .info = info,
        .object = xmalloc(info.object_bytes),
        .received = xmalloc(info.object_bytes),
        .packet = xmalloc(8 * (size_t)info.symbol_bytes),
    };

    for (uint64_t i = 0; i < info.object_bytes; i++)
        t.object[i] = (uint8_t)(i * i / 7 + i);
    assert_int_equal(RETRIED(raptorq_encoder_new(&info, t.object, &t.encoder)), 0);
    assert_int_equal(RETRIED(raptorq_decoder_new(&info, t.received, &t.decoder)), 0);
    return t;
}

static void end(struct transfer *t)
{
    raptorq_encoder_free(t->encoder);
    raptorq_decoder_free(t->decoder);
    free(t->object);
    free(t->received);
    free(t->packet);
}

static int send_bytes(struct transfer *t, struct raptorq_payload_id id, size_t bytes)
{
    uint32_t count = (uint32_t)div_round_up(bytes, t->info.symbol_bytes);
    uint8_t *exact;
    int rc;

    assert_int_equal(RETRIED(raptorq_encode(t->encoder, id, count, t->packet)), 0);
    exact = xmemdup(t->packet, bytes);
    rc = RETRIED(raptorq_decoder_add(t->decoder, id, exact, bytes));
    free(exact);
    return rc;
}

static int send_symbols(struct transfer *t, struct raptorq_payload_id id, uint32_t count)
{
    return send_bytes(t, id, (size_t)count * t->info.symbol_bytes);
}

static void assert_whole(struct transfer *t)
{
    assert_int_equal(raptorq_decode(t->decoder), 0);
    assert_memory_equal(t->received, t->object, t->info.object_bytes);
}

/* The CRC-32 of the information, and of every source packet and five repair packets of each block,
 * as cberner/raptorq 2.0.1 makes them. */
TEST(packets_match_another_implementation)
{
    static const struct {
        struct raptorq_info info;
        uint32_t crc;
    } known[] = {
        { { 1, 1, 1, 1, 1 }, 0x4074883d },      { { 1000, 16, 1, 1, 4 }, 0x9b4ef58f },
        { { 10007, 64, 3, 1, 8 }, 0xb2ff64c4 }, { { 10007, 60, 4, 7, 4 }, 0x15c1b6bb },
        { { 333, 48, 2, 12, 4 }, 0xb27807c4 },  { { 200000, 1280, 2, 3, 8 }, 0x69889452 },
    };

    for (size_t i = 0; i < ARRAY_COUNT(known); i++) {
        struct transfer t = begin(known[i].info);
        uint8_t header[RAPTORQ_INFO_BYTES];
        unsigned long crc;

        assert_int_equal(raptorq_info_pack(&t.info, header), 0);
        crc = crc32(0, header, RAPTORQ_INFO_BYTES);
        for (uint32_t block = 0; block < t.info.block_count; block++) {
            for (uint32_t id = 0; id < raptorq_source_symbols(&t.info, block) + 5; id++) {
                assert_int_equal(raptorq_payload_id_pack(ID(block, id), header), 0);
                assert_int_equal(raptorq_encode(t.encoder, ID(block, id), 1, t.packet), 0);
                crc = crc32(crc32(crc, header, RAPTORQ_PAYLOAD_ID_BYTES), t.packet,
                            t.info.symbol_bytes);
            }
        }
        assert_int_equal(crc, known[i].crc);
        end(&t);
    }
}

TEST(the_largest_fields_survive_the_wire)
{
    const struct raptorq_info info = { RAPTORQ_MAX_OBJECT_BYTES, 65535, 255, 0x1234, 5 };
    uint8_t wire[RAPTORQ_INFO_BYTES];
    struct raptorq_info copy;

    assert_int_equal(raptorq_info_pack(&info, wire), 0);
    assert_memory_equal(wire, "\xdb\x75\xd1\x89\x53\x00\xff\xff\xff\x12\x34\x05", sizeof(wire));
    assert_int_equal(raptorq_info_unpack(wire, &copy), 0);
    assert_memory_equal(&copy, &info, sizeof(info));
    assert_int_equal(raptorq_source_symbols(&info, 254), CODEC_RAPTORQ_MAX_K);
    wire[4]++;
    assert_int_equal(raptorq_info_unpack(wire, &copy), -EINVAL);

    assert_int_equal(raptorq_payload_id_pack(ID(255, 0xfffefd), wire), 0);
    assert_memory_equal(wire, "\xff\xff\xfe\xfd", RAPTORQ_PAYLOAD_ID_BYTES);
    assert_int_equal(raptorq_payload_id_unpack(wire).block, 255);
    assert_int_equal(raptorq_payload_id_unpack(wire).symbol, 0xfffefd);
    assert_int_equal(raptorq_payload_id_pack(ID(256, 0), wire), -EINVAL);
    assert_int_equal(raptorq_payload_id_pack(ID(0, 1 << 24), wire), -EINVAL);
}

TEST(impossible_information_is_refused)
{
    static const struct raptorq_info bad[] = {
        { 100, 0, 1, 1, 1 },
        { 100, 65536, 1, 1, 1 },
        { 100, 10, 1, 1, 4 },
        { 100, 8, 0, 1, 4 },
        { 100, 8, 256, 1, 4 },
        { 100, 8, 1, 0, 4 },
        { 100, 8, 1, 3, 4 },
        { 100, 8, 1, 1, 0 },
        { 100, 256, 1, 1, 256 },
        { 56404, 1, 1, 1, 1 },
        { UINT64_MAX, 65535, 255, 1, 1 },
    };

    for (size_t i = 0; i < ARRAY_COUNT(bad); i++) {
        struct raptorq_encoder *encoder;
        struct raptorq_decoder *decoder;
        uint8_t wire[RAPTORQ_INFO_BYTES];

        assert_int_equal(raptorq_info_pack(&bad[i], wire), -EINVAL);
        assert_int_equal(raptorq_encoder_new(&bad[i], wire, &encoder), -EINVAL);
        assert_int_equal(raptorq_decoder_new(&bad[i], wire, &decoder), -EINVAL);
        assert_int_equal(raptorq_source_symbols(&bad[i], 0), 0);
    }
}

TEST(derived_sub_blocks_fit_in_memory)
{
    struct raptorq_info info = { .object_bytes = 100000000,
                                 .symbol_bytes = 1280,
                                 .alignment_bytes = 4 };

    /* 78,125 symbols. A MiB holds 32,768 sub-symbols of 32 bytes, so there are three blocks of
     * about 26,042 symbols, and only sub-symbols of at most 36 bytes let K' = 26,291 fit. */
    assert_int_equal(raptorq_info_derive(&info, MIB, 32), 0);
    assert_int_equal(info.block_count, 3);
    assert_int_equal(info.sub_block_count, 36);
    assert_int_equal(raptorq_info_derive(&info, GIB, 32), 0);
    assert_int_equal(info.block_count, 2);
    assert_int_equal(info.sub_block_count, 1);
    assert_int_equal(raptorq_info_derive(&info, 320, 32), -EFBIG);
    assert_int_equal(raptorq_info_derive(&info, 319, 32), -EINVAL);
    assert_int_equal(raptorq_info_derive(&info, GIB, 0), -EINVAL);
    assert_int_equal(raptorq_info_derive(&info, GIB, 1281), -EINVAL);

    info = (struct raptorq_info){ RAPTORQ_MAX_OBJECT_BYTES, 65535, 0, 0, 1 };
    assert_int_equal(raptorq_info_derive(&info, UINT64_MAX, 1), 0);
    assert_int_equal(info.block_count, 255);
    info.object_bytes++;
    assert_int_equal(raptorq_info_derive(&info, UINT64_MAX, 1), -EFBIG);
    info.object_bytes = 0;
    assert_int_equal(raptorq_info_derive(&info, UINT64_MAX, 1), 0);
    assert_int_equal(info.block_count, 1);
}

static void send_lossily(struct transfer *t, struct rng *rng, uint32_t block)
{
    uint32_t k = raptorq_source_symbols(&t->info, block), sent = 0, needs;
    uint32_t next = k + (uint32_t)rng_below(rng, CODEC_RAPTORQ_MAX_N - 3 * k - 10);
    uint64_t percent_lost = rng_below(rng, 120);

    for (uint32_t id = 0; id < k; id++) {
        if (rng_below(rng, 100) >= percent_lost) {
            assert_int_equal(send_symbols(t, ID(block, id), 1), 0);
            sent++;
        }
    }
    assert_int_equal(raptorq_decoder_needs(t->decoder, block), k - sent);
    while ((needs = MIN(raptorq_decoder_needs(t->decoder, block), 8)) > 0) {
        assert_int_equal(send_symbols(t, ID(block, next), needs), 0);
        assert_int_not_equal(RETRIED(raptorq_decode(t->decoder)), -ENOMEM);
        next += needs;
        sent += needs;
        assert_true(sent <= k + 2);
        if (rng_below(rng, 16) == 0)
            raptorq_encoder_release(t->encoder, block);
    }
}

static void transfer_lossily(struct raptorq_info info, struct rng *rng)
{
    struct transfer t = begin(info);

    for (uint32_t block = info.block_count; block-- > 0;)
        send_lossily(&t, rng, block);
    assert_whole(&t);
    end(&t);
}

TEST(objects_of_any_shape_arrive_despite_losses)
{
    struct rng rng = { 1 };

    transfer_lossily((struct raptorq_info){ 0, 8, 1, 1, 4 }, &rng);
    transfer_lossily((struct raptorq_info){ 20, 8, 255, 2, 4 }, &rng);
    transfer_lossily((struct raptorq_info){ 300000, 65535, 2, 13107, 5 }, &rng);
    for (unsigned round = 0; round < 150; round++) {
        uint32_t alignment = 1 + (uint32_t)rng_below(&rng, 8),
                 units = 1 + (uint32_t)rng_below(&rng, 80);

        transfer_lossily(
            (struct raptorq_info){
                .object_bytes = rng_below(&rng, 200 * alignment * units),
                .symbol_bytes = alignment * units,
                .block_count = 1 + (uint32_t)rng_below(&rng, 4),
                .sub_block_count = round % 2 ? 1 : 1 + (uint32_t)rng_below(&rng, units),
                .alignment_bytes = alignment,
            },
            &rng);
    }
}

TEST(each_allocation_may_fail)
{
    for (refused_allocation = 1;; refused_allocation++) {
        struct rng rng = { 5 };

        allocations = 0;
        transfer_lossily((struct raptorq_info){ 1001, 16, 2, 2, 4 }, &rng);
        if (allocations < refused_allocation)
            break;
    }
    assert_true(refused_allocation > 100);
    refused_allocation = 0;
}

TEST(bad_packets_are_refused_and_change_nothing)
{
    struct transfer t = begin((struct raptorq_info){ 16 * 9 + 5, 16, 1, 1, 4 });

    assert_int_equal(send_symbols(&t, ID(0, 1), 1), 0);
    assert_int_equal(send_symbols(&t, ID(0, 20), 1), 0);
    assert_int_equal(send_symbols(&t, ID(0, 0), 2), -EEXIST);
    assert_int_equal(send_symbols(&t, ID(0, 20), 1), -EEXIST);
    assert_int_equal(send_symbols(&t, ID(0, 9), 2), -EINVAL);
    assert_int_equal(send_bytes(&t, ID(0, 2), 0), -EMSGSIZE);
    assert_int_equal(send_bytes(&t, ID(0, 2), 15), -EMSGSIZE);
    assert_int_equal(send_bytes(&t, ID(0, 10), 17), -EMSGSIZE);
    assert_int_equal(send_bytes(&t, ID(0, 9), 4), -EMSGSIZE);
    assert_int_equal(raptorq_decoder_add(t.decoder, ID(1, 0), t.packet, 16), -EINVAL);
    assert_int_equal(raptorq_decoder_add(t.decoder, ID(0, 1 << 24), t.packet, 16), -EINVAL);
    assert_int_equal(raptorq_decoder_add(t.decoder, ID(0, 0xffffff), t.packet, 32), -EINVAL);
    assert_int_equal(raptorq_encode(t.encoder, ID(1, 0), 1, t.packet), -EINVAL);
    assert_int_equal(raptorq_encode(t.encoder, ID(0, 0xffffff), 2, t.packet), -EINVAL);
    assert_int_equal(raptorq_decoder_needs(t.decoder, 0), 8);

    assert_int_equal(send_bytes(&t, ID(0, 8), 16 + 5), 0);
    assert_int_equal(send_symbols(&t, ID(0, 0xfffff9), 7), 0);
    assert_whole(&t);
    assert_int_equal(send_symbols(&t, ID(0, 0), 1), 0);
    assert_int_equal(send_symbols(&t, ID(0, 30), 1), 0);
    assert_int_equal(send_symbols(&t, ID(0, 30), 1), -EEXIST);
    assert_whole(&t);
    end(&t);
}

TEST(a_singular_block_waits_for_one_more_symbol)
{
    static const uint32_t singular[] = { 0, 2, 5, 8, 9, 10, 15, 16, 18, 19 };
    struct transfer t = begin((struct raptorq_info){ 160, 16, 1, 1, 4 });

    for (size_t i = 0; i < ARRAY_COUNT(singular); i++)
        assert_int_equal(send_symbols(&t, ID(0, singular[i]), 1), 0);
    assert_int_equal(raptorq_decode(t.decoder), -EAGAIN);
    allocations = 0;
    assert_int_equal(raptorq_decode(t.decoder), -EAGAIN);
    assert_int_equal(allocations, 0);
    assert_int_equal(raptorq_decoder_needs(t.decoder, 0), 1);
    assert_int_equal(send_symbols(&t, ID(0, 17), 1), 0);
    assert_whole(&t);
    end(&t);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(packets_match_another_implementation),
        cmocka_unit_test(the_largest_fields_survive_the_wire),
        cmocka_unit_test(impossible_information_is_refused),
        cmocka_unit_test(derived_sub_blocks_fit_in_memory),
        cmocka_unit_test(objects_of_any_shape_arrive_despite_losses),
        cmocka_unit_test(each_allocation_may_fail),
        cmocka_unit_test(bad_packets_are_refused_and_change_nothing),
        cmocka_unit_test(a_singular_block_waits_for_one_more_symbol),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

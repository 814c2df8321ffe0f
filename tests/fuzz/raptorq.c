/* The input is transmission information and then packets, each as a payload id and a length. The
 * encoder supplies their symbols, so whatever the decoder accepts has to give the object back. */
#include <assert.h>
#include <string.h>

#include "codec/codec.h"
#include "util/mem.h"
#include "util/rng.h"

#define MAX_OBJECT_BYTES 4096
#define RECORD_BYTES (RAPTORQ_PAYLOAD_ID_BYTES + 1)

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void deliver(const struct raptorq_info *info, struct raptorq_encoder *encoder,
                    struct raptorq_decoder *decoder, const uint8_t *record)
{
    struct raptorq_payload_id id = raptorq_payload_id_unpack(record);
    uint32_t count = record[RAPTORQ_PAYLOAD_ID_BYTES] & 0xf;
    size_t whole_bytes = (size_t)count * info->symbol_bytes;
    size_t bytes = whole_bytes - MIN(whole_bytes, record[RAPTORQ_PAYLOAD_ID_BYTES] >> 4);
    uint8_t *symbols = xmalloc(whole_bytes), *packet;

    if (raptorq_encode(encoder, id, count, symbols) == 0) {
        packet = xmemdup(symbols, bytes);
        raptorq_decoder_add(decoder, id, packet, bytes);
        free(packet);
    } else {
        assert(raptorq_decoder_add(decoder, id, symbols, whole_bytes) < 0);
    }
    free(symbols);
}

static void transfer(const struct raptorq_info *info, const uint8_t *data, size_t size)
{
    uint8_t *object = xmalloc(info->object_bytes), *received = xmalloc(info->object_bytes);
    struct raptorq_encoder *encoder = NULL;
    struct raptorq_decoder *decoder = NULL;
    struct rng rng = { 1 };

    rng_fill(&rng, object, info->object_bytes);
    if (raptorq_encoder_new(info, object, &encoder) < 0 ||
        raptorq_decoder_new(info, received, &decoder) < 0)
        abort();
    for (; size >= RECORD_BYTES; data += RECORD_BYTES, size -= RECORD_BYTES) {
        deliver(info, encoder, decoder, data);
        if (raptorq_decode(decoder) == 0)
            assert(memcmp(object, received, info->object_bytes) == 0);
    }
    raptorq_decoder_free(decoder);
    raptorq_encoder_free(encoder);
    free(received);
    free(object);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct raptorq_info info;

    if (size >= RAPTORQ_INFO_BYTES && raptorq_info_unpack(data, &info) == 0) {
        info.object_bytes %= MAX_OBJECT_BYTES;
        if (info.symbol_bytes <= MAX_OBJECT_BYTES)
            transfer(&info, data + RAPTORQ_INFO_BYTES, size - RAPTORQ_INFO_BYTES);
    }
    return 0;
}

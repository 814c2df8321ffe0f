/* Systematic erasure codes: RaptorQ (RFC 6330) and Cauchy Reed-Solomon. See liquidcodec(3).
 *
 * Symbols 0 to k - 1 of a block are its source data; higher ids are repair symbols. Encoding,
 * decoding and repair are one operation: a plan computes the symbols that are wanted from those
 * at hand. It is solved once and replayed over any number of blocks.
 *
 * There is no I/O and no global state. A plan never changes, so threads may share one; an encoder
 * or a decoder serves one thread at a time. Functions return 0 or a negative errno value, and the
 * _free() functions accept NULL. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* These values are stored. */
enum codec_kind {
    CODEC_RAPTORQ = 1,
    CODEC_REED_SOLOMON = 2,
};

/* Symbol ids are below MAX_N. */
#define CODEC_RAPTORQ_MAX_K 56403
#define CODEC_RAPTORQ_MAX_N 16777216
#define CODEC_REED_SOLOMON_MAX_N 256

struct codec_plan;

/* Returns 0; -EAGAIN if the symbols at hand do not determine the block, so that one more is
 * needed; -EINVAL for a bad k or a duplicate or out-of-range id; or -ENOMEM. */
int codec_plan_new(enum codec_kind kind, uint32_t k, const uint32_t *have, size_t have_count,
                   const uint32_t *want, size_t want_count, struct codec_plan **out);
void codec_plan_free(struct codec_plan *plan);

/* Enough for any smaller symbol too. */
size_t codec_plan_scratch_bytes(const struct codec_plan *plan, size_t symbol_bytes);

/* Replays the plan over one block, without allocating. in[i] is symbol have[i], and out[i]
 * receives symbol want[i]. Any size and alignment will do; outputs overlap nothing. */
void codec_plan_run(const struct codec_plan *plan, const uint8_t *const *in, uint8_t *const *out,
                    size_t symbol_bytes, void *scratch);

/* The rest is RFC 6330's delivery of a whole object, as packets of symbols of its source blocks. */

#define RAPTORQ_MAX_OBJECT_BYTES UINT64_C(942574504275)
#define RAPTORQ_INFO_BYTES 12
#define RAPTORQ_PAYLOAD_ID_BYTES 4

/* The object transmission information. A function that gets an impossible one gives -EINVAL. */
struct raptorq_info {
    uint64_t object_bytes;    /* F */
    uint32_t symbol_bytes;    /* T: up to 65,535, and a multiple of the alignment. */
    uint32_t block_count;     /* Z: up to 255, and enough for CODEC_RAPTORQ_MAX_K. */
    uint32_t sub_block_count; /* N: up to T / Al. */
    uint32_t alignment_bytes; /* Al: up to 255. */
};

/* Given F, T and Al, sets Z and N so that a sub-block fits in `memory_bytes` (section 4.3).
 * Returns -EFBIG if the object is too large for that. */
int raptorq_info_derive(struct raptorq_info *info, uint64_t memory_bytes,
                        uint32_t min_sub_symbol_bytes);
int raptorq_info_pack(const struct raptorq_info *info, uint8_t out[RAPTORQ_INFO_BYTES]);
int raptorq_info_unpack(const uint8_t in[RAPTORQ_INFO_BYTES], struct raptorq_info *info);

/* A block's k; 0 if it is empty or there is no such block. */
uint32_t raptorq_source_symbols(const struct raptorq_info *info, uint32_t block);

/* Names a packet's first symbol. Any others follow it in order. */
struct raptorq_payload_id {
    uint32_t block, symbol;
};

int raptorq_payload_id_pack(struct raptorq_payload_id id, uint8_t out[RAPTORQ_PAYLOAD_ID_BYTES]);
struct raptorq_payload_id raptorq_payload_id_unpack(const uint8_t in[RAPTORQ_PAYLOAD_ID_BYTES]);

struct raptorq_encoder;

/* The object stays the caller's, and must not change while the encoder lives. */
int raptorq_encoder_new(const struct raptorq_info *info, const void *object,
                        struct raptorq_encoder **out);
void raptorq_encoder_free(struct raptorq_encoder *encoder);

/* Writes `count` symbols. A block's first repair symbol takes time and memory in proportion to the
 * block; further ones are cheap in any order, until raptorq_encoder_release() frees the memory. */
int raptorq_encode(struct raptorq_encoder *encoder, struct raptorq_payload_id id, uint32_t count,
                   void *symbols);
void raptorq_encoder_release(struct raptorq_encoder *encoder, uint32_t block);

struct raptorq_decoder;

/* `object` has room for F bytes, and is the decoder's to write until it is whole. */
int raptorq_decoder_new(const struct raptorq_info *info, void *object,
                        struct raptorq_decoder **out);
void raptorq_decoder_free(struct raptorq_decoder *decoder);

/* Takes a copy of a packet's symbols, or none of them: -EEXIST if one was added before; -EINVAL if
 * one is out of range, or if source and repair symbols are mixed; -EMSGSIZE if one is short,
 * unless it is the object's last source symbol and lacks only padding; or -ENOMEM. */
int raptorq_decoder_add(struct raptorq_decoder *decoder, struct raptorq_payload_id id,
                        const void *symbols, size_t bytes);

/* Decodes every block that it can. Returns 0 once the object is whole, and -EAGAIN until then.
 * It is cheap enough to call after every packet. */
int raptorq_decode(struct raptorq_decoder *decoder);

/* The least number of further symbols that a block needs: 0 once it is decoded, and otherwise at
 * least 1. */
uint32_t raptorq_decoder_needs(const struct raptorq_decoder *decoder, uint32_t block);

#ifdef __cplusplus
}
#endif

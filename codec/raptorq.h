/* The RaptorQ code itself. Single letters are those of RFC 6330.
 *
 * A block has L hidden *intermediate symbols*, a few more than k. Every symbol that is stored,
 * source or repair, is the XOR of a few of them. Some fixed equations tie them together as well:
 * S sparse binary ones (LDPC), and H dense ones over GF(256) (HDPC).
 *
 * So each symbol at hand, and each fixed equation, is a *row* of a linear system, the RFC's matrix
 * A. Each intermediate symbol is a *column*. Solving the system gives any other symbol. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#pragma GCC visibility push(hidden)

#define RAPTORQ_SIZE_COUNT 477
#define RAPTORQ_MAX_H 16
#define RAPTORQ_MAX_DEGREE 32

struct raptorq_size {
    uint16_t padded_k, j, s, h, w;
};

extern const struct raptorq_size raptorq_sizes[RAPTORQ_SIZE_COUNT];
extern const uint32_t raptorq_random_tables[4][256];

struct raptorq_code {
    uint32_t k, padded_k; /* K and K' */
    uint32_t j;           /* The systematic index. */
    uint32_t s, h;        /* LDPC and HDPC equations. */
    uint32_t l, w, p;     /* Columns: all, the LT ones, and the permanently inactive rest. */
    uint32_t p1;          /* The least prime that is at least p. */
};

/* k is from 1 to CODEC_RAPTORQ_MAX_K. */
struct raptorq_code raptorq_code_for(uint32_t k);

/* Internal ids count the K' - K symbols of padding, which are zero and never sent. */
static inline uint32_t raptorq_internal_id(const struct raptorq_code *code, uint32_t id)
{
    return id < code->k ? id : id + code->padded_k - code->k;
}

/* Lists the distinct columns whose sum is a symbol, and returns their number. */
uint32_t raptorq_symbol_columns(const struct raptorq_code *code, uint32_t internal_id,
                                uint32_t columns[RAPTORQ_MAX_DEGREE]);

/* Likewise for an LDPC equation, whose columns sum to zero. All S of them together list
 * raptorq_ldpc_entries() columns. */
uint32_t raptorq_ldpc_columns(const struct raptorq_code *code, uint32_t row, uint32_t *columns);

static inline size_t raptorq_ldpc_entries(const struct raptorq_code *code)
{
    return 3 * (size_t)code->w;
}

/* The two rows in which a column of the HDPC matrix MT, other than its last, holds a 1. */
void raptorq_hdpc_rows(const struct raptorq_code *code, uint32_t column, uint8_t rows[2]);

#pragma GCC visibility pop

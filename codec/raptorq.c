/* RFC 6330, sections 5.3.3.3 and 5.3.5. */
#include "codec/raptorq.h"

#include <stdbool.h>
#include <sys/param.h>

static bool is_prime(uint32_t number)
{
    for (uint32_t divisor = 2; divisor * divisor <= number; divisor++)
        if (number % divisor == 0)
            return false;
    return true;
}

struct raptorq_code raptorq_code_for(uint32_t k)
{
    const struct raptorq_size *size = raptorq_sizes;
    struct raptorq_code code;

    while (size->padded_k < k)
        size++;
    code = (struct raptorq_code){
        .k = k,
        .padded_k = size->padded_k,
        .j = size->j,
        .s = size->s,
        .h = size->h,
        .w = size->w,
    };
    code.l = code.padded_k + code.s + code.h;
    code.p = code.l - code.w;
    code.p1 = code.p;
    while (!is_prime(code.p1))
        code.p1++;
    return code;
}

static uint32_t random_below(uint32_t seed, uint32_t index, uint32_t limit)
{
    const uint32_t(*tables)[256] = raptorq_random_tables;

    return (tables[0][(seed + index) & 0xff] ^ tables[1][((seed >> 8) + index) & 0xff] ^
            tables[2][((seed >> 16) + index) & 0xff] ^ tables[3][((seed >> 24) + index) & 0xff]) %
           limit;
}

static uint32_t lt_degree(const struct raptorq_code *code, uint32_t seed)
{
    static const uint32_t cumulative[] = {
        0,       5243,    529531,  704294,  791675,  844104,  879057,  904023,
        922747,  937311,  948962,  958494,  966438,  973160,  978921,  983914,
        988283,  992138,  995565,  998631,  1001391, 1003887, 1006157, 1008229,
        1010129, 1011876, 1013490, 1014983, 1016370, 1017662, 1048576,
    };
    uint32_t draw = random_below(seed, 0, 1U << 20), degree = 1;

    while (draw >= cumulative[degree])
        degree++;
    return MIN(degree, code->w - 2);
}

static uint32_t add_modulo(uint32_t a, uint32_t b, uint32_t modulus)
{
    return a + b < modulus ? a + b : a + b - modulus;
}

uint32_t raptorq_symbol_columns(const struct raptorq_code *code, uint32_t internal_id,
                                uint32_t columns[RAPTORQ_MAX_DEGREE])
{
    uint32_t seed = 10267 * (code->j + 1) + internal_id * ((53591 + code->j * 997) | 1);
    uint32_t d = lt_degree(code, seed);
    uint32_t a = 1 + random_below(seed, 1, code->w - 1);
    uint32_t b = random_below(seed, 2, code->w);
    uint32_t d1 = d < 4 ? 2 + random_below(internal_id, 3, 2) : 2;
    uint32_t a1 = 1 + random_below(internal_id, 4, code->p1 - 1);
    uint32_t b1 = random_below(internal_id, 5, code->p1);
    uint32_t count = 0;

    for (; count < d; b = add_modulo(b, a, code->w))
        columns[count++] = b;
    for (; count < d + d1; b1 = add_modulo(b1, a1, code->p1))
        if (b1 < code->p)
            columns[count++] = code->w + b1;
    return count;
}

/* The RFC gives three rows for each column. This is the same rule read from the row's side: each
 * run of S columns is a circulant, in which a row meets three columns a fixed step apart. */
uint32_t raptorq_ldpc_columns(const struct raptorq_code *code, uint32_t row, uint32_t *columns)
{
    uint32_t b = code->w - code->s, count = 0;

    for (uint32_t first = 0, step = 1; first < b; first += code->s, step++) {
        for (uint32_t i = 0, at = row; i < 3; i++, at = add_modulo(at, code->s - step, code->s))
            if (first + at < b)
                columns[count++] = first + at;
    }
    columns[count++] = b + row;
    columns[count++] = code->w + row % code->p;
    columns[count++] = code->w + (row + 1) % code->p;
    return count;
}

void raptorq_hdpc_rows(const struct raptorq_code *code, uint32_t column, uint8_t rows[2])
{
    uint32_t first = random_below(column + 1, 6, code->h);

    rows[0] = (uint8_t)first;
    rows[1] = (uint8_t)add_modulo(first, random_below(column + 1, 7, code->h - 1) + 1, code->h);
}

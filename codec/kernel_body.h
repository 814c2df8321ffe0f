/* Every kernel's loops. The file that includes this one first defines:
 *
 *   vec            a register's worth of bytes, on which ^ works
 *   vec_mul()      its product with an element of the field
 *   STRIP_LANES    the registers in a wide strip
 *   PRODUCT_LANES  the registers of each symbol that a matrix product takes at once
 *   VEC_HAS_PARTS  if it has its own vec_load_part() and vec_store_part()
 *
 * Parameters named `lanes` and `rows` are constants once inlined, so that the loops over them
 * unroll and the arrays of vectors live in registers. */
#pragma once

#include <string.h>
#include <sys/param.h>

#include "codec/kernel.h"

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")

#define CACHE_LINE_BYTES 64
#define WIDE_BYTES (STRIP_LANES * sizeof(vec))
#define PRODUCT_ROWS 4
#define PRODUCT_COLUMNS 12

INLINE vec vec_load(const uint8_t *from)
{
    vec value;

    memcpy(&value, from, sizeof(value));
    return value;
}

INLINE void vec_store(uint8_t *to, vec value)
{
    memcpy(to, &value, sizeof(value));
}

#ifndef VEC_HAS_PARTS
INLINE vec vec_load_part(const uint8_t *from, size_t bytes)
{
    vec value = { 0 };

    memcpy(&value, from, bytes);
    return value;
}

INLINE void vec_store_part(uint8_t *to, vec value, size_t bytes)
{
    memcpy(to, &value, bytes);
}
#endif

/* Only a single lane can be partial: `bytes` is ignored for more. */
INLINE void load_lanes(vec *to, const uint8_t *from, size_t lanes, size_t bytes)
{
    if (lanes == 1 && bytes < sizeof(vec)) {
        to[0] = vec_load_part(from, bytes);
        return;
    }
    UNROLLED
    for (size_t lane = 0; lane < lanes; lane++)
        to[lane] = vec_load(from + lane * sizeof(vec));
}

INLINE void store_lanes(uint8_t *to, const vec *from, size_t lanes, size_t bytes)
{
    if (lanes == 1 && bytes < sizeof(vec)) {
        vec_store_part(to, from[0], bytes);
        return;
    }
    UNROLLED
    for (size_t lane = 0; lane < lanes; lane++)
        vec_store(to + lane * sizeof(vec), from[lane]);
}

INLINE void clear_lanes(vec *value, size_t lanes)
{
    UNROLLED
    for (size_t lane = 0; lane < lanes; lane++)
        value[lane] = (vec){ 0 };
}

/* A few columns of a matrix, with their inputs. */
struct panel {
    const struct gf_factors *factors;
    const struct gf_matrix *matrix;
    const uint8_t *const *in;
    uint8_t *const *out;
    size_t first_column, end_column;
};

INLINE void multiply_tile(const struct panel *panel, size_t first_row, size_t rows, size_t offset,
                          size_t lanes, size_t bytes)
{
    size_t columns = panel->matrix->columns;
    const uint8_t *cells = panel->matrix->cells + first_row * columns;
    vec sum[PRODUCT_ROWS][PRODUCT_LANES], term[PRODUCT_LANES];

    UNROLLED
    for (size_t row = 0; row < rows; row++) {
        if (panel->first_column == 0)
            clear_lanes(sum[row], lanes);
        else
            load_lanes(sum[row], panel->out[first_row + row] + offset, lanes, bytes);
    }
    for (size_t column = panel->first_column; column < panel->end_column; column++) {
        load_lanes(term, panel->in[column] + offset, lanes, bytes);
        UNROLLED
        for (size_t row = 0; row < rows; row++) {
            UNROLLED
            for (size_t lane = 0; lane < lanes; lane++)
                sum[row][lane] ^=
                    vec_mul(term[lane], panel->factors, cells[row * columns + column]);
        }
    }
    UNROLLED
    for (size_t row = 0; row < rows; row++)
        store_lanes(panel->out[first_row + row] + offset, sum[row], lanes, bytes);
}

INLINE void multiply_rows(const struct panel *panel, size_t offset, size_t lanes, size_t bytes)
{
    size_t row = 0, rows = panel->matrix->rows;

    for (; rows - row >= PRODUCT_ROWS; row += PRODUCT_ROWS)
        multiply_tile(panel, row, PRODUCT_ROWS, offset, lanes, bytes);
    if (rows - row == 3)
        multiply_tile(panel, row, 3, offset, lanes, bytes);
    else if (rows - row == 2)
        multiply_tile(panel, row, 2, offset, lanes, bytes);
    else if (rows - row == 1)
        multiply_tile(panel, row, 1, offset, lanes, bytes);
}

/* Inputs are taken a panel at a time, because the CPU follows only so many streams. */
static void multiply(const struct gf_factors *factors, const struct gf_matrix *matrix,
                     const uint8_t *const *in, uint8_t *const *out, size_t bytes)
{
    const size_t step_bytes = PRODUCT_LANES * sizeof(vec);

    for (size_t column = 0; column < matrix->columns; column += PRODUCT_COLUMNS) {
        const struct panel panel = {
            factors, matrix, in, out, column, MIN(column + PRODUCT_COLUMNS, matrix->columns),
        };
        size_t offset = 0;

        for (; bytes - offset >= step_bytes; offset += step_bytes)
            multiply_rows(&panel, offset, PRODUCT_LANES, step_bytes);
        for (; offset < bytes; offset += sizeof(vec))
            multiply_rows(&panel, offset, 1, bytes - offset);
    }
}

INLINE void add_lanes(const uint8_t *const *in, size_t count, uint8_t *out, size_t offset,
                      size_t lanes, size_t bytes)
{
    vec total[STRIP_LANES], term[STRIP_LANES];

    clear_lanes(total, lanes);
    for (size_t i = 0; i < count; i++) {
        load_lanes(term, in[i] + offset, lanes, bytes);
        UNROLLED
        for (size_t lane = 0; lane < lanes; lane++)
            total[lane] ^= term[lane];
    }
    store_lanes(out + offset, total, lanes, bytes);
}

static void add(const uint8_t *const *in, size_t count, uint8_t *out, size_t bytes)
{
    size_t offset = 0;

    for (; bytes - offset >= WIDE_BYTES; offset += WIDE_BYTES)
        add_lanes(in, count, out, offset, STRIP_LANES, WIDE_BYTES);
    for (; offset < bytes; offset += sizeof(vec))
        add_lanes(in, count, out, offset, 1, bytes - offset);
}

INLINE vec *slot_at(uint8_t *slots, size_t slot, size_t lanes)
{
    return (vec *)slots + slot * lanes;
}

INLINE void look_ahead(struct lookahead *ahead)
{
    if (ahead->count == 0)
        return;
    UNROLLED
    for (size_t at = 0; at < WIDE_BYTES; at += CACHE_LINE_BYTES)
        __builtin_prefetch(*ahead->symbols + ahead->offset + at, 0, 2);
    ahead->symbols++;
    ahead->count--;
}

INLINE void load_strip(struct strip strip, uint32_t first, const uint8_t *const *in, size_t count,
                       size_t lanes)
{
    for (size_t i = 0; i < count; i++)
        load_lanes(slot_at(strip.slots, first + i, lanes), in[i] + strip.offset, lanes,
                   strip.bytes);
}

INLINE void add_terms(vec *total, uint8_t *slots, const uint32_t *terms, size_t count, size_t lanes)
{
    clear_lanes(total, lanes);
    for (size_t i = 0; i < count; i++) {
        const vec *term = slot_at(slots, terms[i], lanes);

        UNROLLED
        for (size_t lane = 0; lane < lanes; lane++)
            total[lane] ^= term[lane];
    }
}

INLINE void sum_strip(struct strip strip, struct sums sums, struct lookahead ahead, size_t lanes)
{
    for (size_t at = 0; at < sums.word_count; at += 2 + sums.words[at]) {
        const uint32_t *words = sums.words + at;
        vec total[STRIP_LANES], *target = slot_at(strip.slots, words[1], lanes);

        look_ahead(&ahead);
        add_terms(total, strip.slots, words + 2, words[0], lanes);
        store_lanes((uint8_t *)target, total, lanes, sizeof(vec));
    }
}

INLINE void sum_strip_out(struct strip strip, struct sums sums, uint8_t *const *out, size_t lanes)
{
    for (size_t at = 0; at < sums.word_count; at += 2 + sums.words[at]) {
        const uint32_t *words = sums.words + at;
        vec total[STRIP_LANES];

        add_terms(total, strip.slots, words + 2, words[0], lanes);
        store_lanes(out[words[1]] + strip.offset, total, lanes, strip.bytes);
    }
}

INLINE void hdpc_strip(struct strip strip, const struct gf_factors *factors,
                       const struct hdpc_step *steps, size_t count, struct lookahead ahead,
                       size_t lanes)
{
    vec value[STRIP_LANES];

    clear_lanes(value, lanes);
    for (size_t i = 0; i < count; i++) {
        const vec *source = slot_at(strip.slots, steps[i].source, lanes);
        vec *first = slot_at(strip.slots, steps[i].targets[0], lanes);
        vec *second = slot_at(strip.slots, steps[i].targets[1], lanes);

        look_ahead(&ahead);
        UNROLLED
        for (size_t lane = 0; lane < lanes; lane++) {
            value[lane] = vec_mul(value[lane], factors, GF_ALPHA) ^ source[lane];
            first[lane] ^= value[lane];
            second[lane] ^= value[lane];
        }
    }
}

#define AT_WIDTH(function, strip, ...)                                                             \
    ((strip)->slot_bytes == WIDE_BYTES ? function(*(strip), __VA_ARGS__, STRIP_LANES)              \
                                       : function(*(strip), __VA_ARGS__, 1))

static void load(const struct strip *strip, uint32_t first, const uint8_t *const *in, size_t count)
{
    AT_WIDTH(load_strip, strip, first, in, count);
}

static void sum(const struct strip *strip, const struct sums *sums, struct lookahead ahead)
{
    AT_WIDTH(sum_strip, strip, *sums, ahead);
}

static void sum_out(const struct strip *strip, const struct sums *sums, uint8_t *const *out)
{
    AT_WIDTH(sum_strip_out, strip, *sums, out);
}

static void hdpc(const struct strip *strip, const struct gf_factors *factors,
                 const struct hdpc_step *steps, size_t count, struct lookahead ahead)
{
    AT_WIDTH(hdpc_strip, strip, factors, steps, count, ahead);
}

#define DEFINE_KERNEL(isa)                                                                         \
    const struct kernel codec_kernel_##isa = {                                                     \
        #isa, sizeof(vec), WIDE_BYTES, multiply, add, load, sum, sum_out, hdpc,                    \
    }

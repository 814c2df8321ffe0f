/* Every kernel's loops. The file that includes this one first defines:
 *
 *   vec            a register's worth of bytes, on which ^ works
 *   vec_mul()      its product with an element of the field
 *   STRIP_LANES    the registers in a wide strip
 *   PRODUCT_LANES  the registers of each symbol that a matrix product takes at once
 *   PRODUCT_COST   see struct kernel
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
#define INPUTS_AHEAD 16
#define OUTPUTS_AHEAD 8
#define PRODUCT_AHEAD_BYTES 512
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

/* The CPU cannot foresee visits to so many places. */
INLINE void prefetch(const uint8_t *from, size_t lanes, bool soon)
{
    const size_t last = lanes * sizeof(vec) - 1;

    UNROLLED
    for (size_t at = 0; at < last + CACHE_LINE_BYTES; at += CACHE_LINE_BYTES) {
        if (soon)
            __builtin_prefetch(from + MIN(at, last), 0, 3);
        else
            __builtin_prefetch(from + MIN(at, last), 0, 2);
    }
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

INLINE void prefetch_panel(const struct panel *panel, size_t offset)
{
    for (size_t column = panel->first_column; column < panel->end_column; column++)
        prefetch(panel->in[column] + offset, PRODUCT_LANES, true);
    for (size_t row = 0; panel->first_column == 0 && row < panel->matrix->rows; row++)
        prefetch(panel->out[row] + offset, PRODUCT_LANES, true);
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

        for (; bytes - offset >= step_bytes; offset += step_bytes) {
            if (offset + PRODUCT_AHEAD_BYTES + step_bytes <= bytes)
                prefetch_panel(&panel, offset + PRODUCT_AHEAD_BYTES);
            multiply_rows(&panel, offset, PRODUCT_LANES, step_bytes);
        }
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
    vec *address = (vec *)slots + slot * lanes;

    /* Keeps the compiler from working out each lane's address from the slot number anew. */
    __asm__("" : "+r"(address));
    return address;
}

INLINE void add_terms(vec *total, uint8_t *slots, const uint32_t *terms, size_t count, size_t lanes)
{
    for (size_t i = 0; i < count; i++) {
        const vec *term = slot_at(slots, terms[i], lanes);

        UNROLLED
        for (size_t lane = 0; lane < lanes; lane++)
            total[lane] ^= term[lane];
    }
}

INLINE void sum_strip(struct strip strip, struct sums sums, size_t lanes)
{
    size_t next = 0, prefetched = 0;

    for (size_t i = 0; i < sums.count; i++) {
        const struct sum *sum = &sums.list[i];
        vec total[STRIP_LANES];

        clear_lanes(total, lanes);
        if (sum->has_input) {
            while (prefetched < MIN(next + INPUTS_AHEAD, strip.in_count))
                prefetch(strip.in[prefetched++] + strip.offset, lanes, true);
            load_lanes(total, strip.in[next++] + strip.offset, lanes,
                       strip.symbol_bytes - strip.offset);
        }
        add_terms(total, strip.slots, sums.terms, sum->term_count, lanes);
        sums.terms += sum->term_count;
        store_lanes((uint8_t *)slot_at(strip.slots, sum->target, lanes), total, lanes, sizeof(vec));
    }
}

INLINE void sum_strip_out(struct strip strip, struct sums sums, uint8_t *const *out, size_t lanes)
{
    for (size_t i = 0; i < sums.count; i++) {
        vec total[STRIP_LANES];

        if (i + OUTPUTS_AHEAD < sums.count)
            prefetch(out[i + OUTPUTS_AHEAD] + strip.offset, lanes, true);
        clear_lanes(total, lanes);
        add_terms(total, strip.slots, sums.terms, sums.list[i].term_count, lanes);
        sums.terms += sums.list[i].term_count;
        store_lanes(out[i] + strip.offset, total, lanes, strip.symbol_bytes - strip.offset);
    }
}

INLINE void hdpc_strip(struct strip strip, const struct gf_factors *factors,
                       const struct hdpc_step *steps, size_t count, size_t lanes)
{
    size_t next_offset = strip.offset + strip.slot_bytes;
    size_t to_prefetch = next_offset + strip.slot_bytes <= strip.symbol_bytes ? strip.in_count : 0;
    vec value[STRIP_LANES];

    clear_lanes(value, lanes);
    for (size_t i = 0; i < count; i++) {
        const vec *source = slot_at(strip.slots, steps[i].source, lanes);
        vec *first = slot_at(strip.slots, steps[i].targets[0], lanes);
        vec *second = slot_at(strip.slots, steps[i].targets[1], lanes);

        /* This stage needs nothing from memory, which can meanwhile send the next strip. */
        if (i < to_prefetch)
            prefetch(strip.in[i] + next_offset, lanes, false);
        UNROLLED
        for (size_t lane = 0; lane < lanes; lane++)
            value[lane] = vec_mul(value[lane], factors, GF_ALPHA) ^ source[lane];
        UNROLLED
        for (size_t lane = 0; lane < lanes; lane++)
            first[lane] ^= value[lane];
        UNROLLED
        for (size_t lane = 0; lane < lanes; lane++)
            second[lane] ^= value[lane];
    }
}

#define AT_WIDTH(function, strip, ...)                                                             \
    ((strip)->slot_bytes == WIDE_BYTES ? function(*(strip), __VA_ARGS__, STRIP_LANES)              \
                                       : function(*(strip), __VA_ARGS__, 1))

static void sum(const struct strip *strip, const struct sums *sums)
{
    AT_WIDTH(sum_strip, strip, *sums);
}

static void sum_out(const struct strip *strip, const struct sums *sums, uint8_t *const *out)
{
    AT_WIDTH(sum_strip_out, strip, *sums, out);
}

static void hdpc(const struct strip *strip, const struct gf_factors *factors,
                 const struct hdpc_step *steps, size_t count)
{
    AT_WIDTH(hdpc_strip, strip, factors, steps, count);
}

#define DEFINE_KERNEL(isa)                                                                         \
    const struct kernel codec_kernel_##isa = {                                                     \
        #isa, sizeof(vec), WIDE_BYTES, PRODUCT_COST, multiply, add, sum, sum_out, hdpc,            \
    }

/* Which code a set of nodes gets, how narrow groups are laid over them, and how many fragments an
 * object needs. Pure functions. */
#pragma once

#include "backend/object.h"

#define LAYOUT_MIN_NODES 2

/* The losses that a volume is to survive. */
struct survive {
    uint32_t count; /* 0 if the user has not said */
    bool domains;   /* or else disks */
};

/* What a volume aims at, and its choice of codec. Each new code is derived from this and not from
 * the last code, so that rounding errors do not add up as the volume grows. */
struct shape {
    uint32_t data, total; /* k is this share of n, unless `survive` is given */
    uint32_t codec;       /* an enum codec_kind, or 0 to go by the number of nodes */
    struct survive survive;
    uint64_t slot_bytes; /* with `survive`: the room that the layout found for a slot, or 0 */
};

#define SHAPE_DEFAULT ((struct shape){ .data = 2, .total = 3 })

enum codec_kind layout_codec(const struct shape *shape, size_t nodes);

/* The code for `n` nodes with a slot each; policy/weights.h has the one for a shape with `survive`.
 * With a `k` of 0, k follows from the shape. Any other `k` is used as it is and changes the shape,
 * or is refused. */
int layout_code(struct shape *shape, size_t n, uint64_t k, struct code *out, struct error *err);

/* Lowers k until `code` survives as many losses as `former` did, less one for each node that has
 * left. Otherwise growing from Reed-Solomon to RaptorQ would cost two of them. */
void layout_keep_tolerance(struct code *code, const struct code *former);

const char *code_name(const struct code *code);

/* The symbols beyond k that a decoder may need. */
uint32_t code_extra(const struct code *code);

/* The missing fragments that an object survives. */
uint32_t code_tolerance(const struct code *code);

/* How many fragments an upload needs before the object counts as stored. */
struct write_quorum {
    uint32_t min_fragments;
    /* Fewer will do if all that are missing are in one failure domain of at most n - k slots. */
    uint32_t min_if_one_domain;
};

struct write_quorum code_write_quorum(const struct code *code);

/* The least code that survives so many losses. A weighted group's rules are those of this code. */
struct code code_surviving(uint32_t losses);

/* `domains` gives each slot's domain, as a number below n. `disks` does the same for a group in
 * which nodes hold several slots, and is NULL for any other. */
bool layout_is_stored(const struct code *code, const uint32_t *disks, const uint32_t *domains,
                      const struct slots *missing);

/* Numbers `count` names from 0, equal names alike. Returns how many differ. */
uint32_t layout_number_domains(const char *const *names, uint32_t count, uint32_t *domains);

/* Fills `order` with the indexes below `count`, so that every stretch of it has each domain in
 * proportion. A domain's own nodes are sorted by `ranks`. Random ranks keep neighbours in a rack
 * apart. */
void layout_interleave(const uint32_t *domains, const uint64_t *ranks, uint32_t count,
                       uint32_t *order);

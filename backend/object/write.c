/* Writing fragments: of a new object, of a copy, and in repair.
 *
 * (1) Where the object's hash is known, the last row is committed only after the source matched. */
#include "backend/object/chunks.h"
#include "backend/object/digest.h"
#include "backend/object/gather.h"
#include "backend/object/scatter.h"

/* Where an object's packed bytes come from: a spool, or else another object's fragments. */
struct source {
    struct spool *spool;
    struct access *origin;
    struct gather *gather;
    struct cursor block; /* what is left of the last one gathered */
};

/* One pass over an object. */
struct encode_pass {
    struct access *access;
    struct source *source;
    struct scatter_options options;
    uint8_t *hash;
    bool hash_is_known;

    struct scatter *scatter;
    struct coder coder;
    struct digest digest;
};

static int source_read(struct source *source, uint64_t offset, uint8_t *out, size_t bytes,
                       struct error *err)
{
    if (source->spool)
        return spool_read(source->spool, offset, out, bytes, err);
    for (size_t done = 0, piece; done < bytes; done += piece) {
        if (source->block.left == 0) {
            const uint8_t *row;
            int rc = gather_next(source->gather, &row, err);

            if (rc < 0)
                return rc;
            source->block = cursor_over(row, source->origin->shape.block_bytes);
        }
        piece = MIN(bytes - done, source->block.left);
        memcpy(out + done, cursor_take(&source->block, piece), piece);
    }
    return 0;
}

static int check_source_hash(struct encode_pass *pass, struct error *err)
{
    uint8_t hash[HASH128_BYTES];

    digest_finish(&pass->digest, hash);
    if (pass->hash_is_known && memcmp(pass->hash, hash, sizeof(hash)) != 0)
        return error_set(err, -EIO,
                         "what was read for object %s does not match its hash, so nothing was "
                         "written; test this machine's memory, and run 'liquidfsck --deep TARGET'",
                         id_hex(&pass->access->name).text);
    memcpy(pass->hash, hash, sizeof(hash));
    pass->hash_is_known = true;
    return 0;
}

/* Puts the symbols of a block into `row`, and adds its source to the digest. */
typedef int row_maker_fn(struct encode_pass *pass, uint64_t block, uint8_t *row, struct error *err);

static int encode_row(struct encode_pass *pass, uint64_t block, uint8_t *row, struct error *err)
{
    const struct object_shape *shape = &pass->access->shape;
    size_t bytes = shape_bytes_in(shape, block);
    int rc = source_read(pass->source, block * shape->block_bytes, row, bytes, err);

    if (rc < 0)
        return rc;
    digest_add(&pass->digest, row, bytes);
    memset(row + bytes, 0, shape->block_bytes - bytes);
    coder_run(&pass->coder, row);
    return 0;
}

static int rebuild_row(struct encode_pass *pass, uint64_t block, uint8_t *row, struct error *err)
{
    const struct object_shape *shape = &pass->access->shape;
    const uint8_t *decoded;
    int rc = gather_next(pass->source->gather, &decoded, err);

    if (rc < 0)
        return rc;
    digest_add(&pass->digest, decoded, shape_bytes_in(shape, block));
    for (uint32_t slot = 0; slot < shape->code.n; slot++)
        if (slots_has(pass->options.columns, slot))
            row = mempcpy(row, decoded + slot * shape->symbol_bytes, shape->symbol_bytes);
    return 0;
}

/* The uploads get what is ready first, so that no node waits much longer than one yield. */
static int yield_if_asked(struct encode_pass *pass, struct error *err)
{
    int rc;

    if (!access_should_yield(pass->access))
        return 0;
    rc = scatter_flush(pass->scatter, err);
    if (rc == 0)
        access_yield(pass->access);
    return rc;
}

static int send_rows(struct encode_pass *pass, row_maker_fn *make_row, struct error *err)
{
    uint64_t blocks = pass->access->shape.blocks;
    int rc = 0;

    digest_init(&pass->digest);
    if (blocks == 0)
        rc = check_source_hash(pass, err);
    for (uint64_t block = 0; rc == 0 && block < blocks; block++) {
        uint8_t *row;

        rc = scatter_reserve(pass->scatter, &row, err);
        if (rc == 0)
            rc = make_row(pass, block, row, err);
        if (rc == 0 && block == blocks - 1)
            rc = check_source_hash(pass, err);
        if (rc == 0)
            scatter_commit(pass->scatter);
        if (rc == 0 && block < blocks - 1)
            rc = yield_if_asked(pass, err);
    }
    return rc < 0 ? rc : scatter_finish(pass->scatter, err);
}

/* The first demand's part of a lease that was taken for both. */
static size_t share_of(size_t bytes, const struct demand *first, const struct demand *second)
{
    size_t first_extra = first->most_bytes - first->least_bytes;
    size_t all_extra = first_extra + second->most_bytes - second->least_bytes;
    size_t spare = MIN(bytes - first->least_bytes - second->least_bytes, all_extra);

    return first->least_bytes + (all_extra > 0 ? first_extra * spare / all_extra / 64 * 64 : 0);
}

/* Reading and writing share one lease and one session, so neither can wait for the other's. */
static int run_pass(struct encode_pass *pass, row_maker_fn *make_row, struct error *err)
{
    struct access *access = pass->access, *origin = pass->source->origin;
    struct demand out = scatter_demand(&access->shape, slots_count(pass->options.columns));
    struct demand in =
        origin ? gather_demand(&origin->shape, origin->shape.blocks) : (struct demand){ 0 };
    struct demand both = { .least_bytes = out.least_bytes + in.least_bytes,
                           .most_bytes = out.most_bytes + in.most_bytes,
                           .width = MAX(out.width, in.width) };
    size_t requests = slots_count(pass->options.targets) + (origin ? origin->shape.code.k : 0);
    size_t out_bytes;
    int rc = access_begin(access, &both, requests, err);

    if (rc < 0)
        return rc;
    out_bytes = share_of(access->lease.bytes, &out, &in);
    pass->scatter = scatter_new(access, &pass->options, access->lease.data, out_bytes);
    if (origin) {
        struct gather_options options = { .end_block = origin->shape.blocks,
                                          .also = origin == access ? pass->options.columns : NULL,
                                          .minimize_reads = true };

        origin->session = access->session;
        pass->source->block = (struct cursor){ 0 };
        pass->source->gather = gather_new(origin, &options, access->lease.data + out_bytes,
                                          access->lease.bytes - out_bytes);
    }
    rc = send_rows(pass, make_row, err);
    if (origin)
        gather_free(pass->source->gather);
    scatter_free(pass->scatter);
    access_end(access);
    return rc;
}

/* A request that must start over, say because its connection had been closed while idle, may find
 * its first rows gone. It gets a second pass. */
static int encode_object(struct access *access, struct source *source, uint32_t min_fragments,
                         uint8_t *hash, struct write_result *result, struct error *err)
{
    const struct code *code = &access->shape.code;
    struct slots all = slots_between(0, code->n), sources = slots_between(0, code->k);
    struct slots again = { 0 };
    struct encode_pass pass = { .access = access,
                                .source = source,
                                .options = { .columns = &all,
                                             .targets = &all,
                                             .min_fragments = MAX(min_fragments, code->k),
                                             .result = result,
                                             .again = &again },
                                .hash = hash,
                                .hash_is_known = source->origin != NULL,
                                .coder = { .cache = access->store->plans,
                                           .shape = &access->shape } };
    int rc = coder_prepare(&pass.coder, &sources, &all);

    if (rc < 0)
        rc = error_from_errno(err, -rc, "cannot encode at (%u, %u)", code->n, code->k);
    else
        rc = run_pass(&pass, encode_row, err);
    if (rc == 0 && slots_count(&again) > 0) {
        pass.options.targets = &again;
        pass.options.again = NULL;
        rc = run_pass(&pass, encode_row, err);
    }
    coder_free(&pass.coder);
    return rc;
}

static int write_object(struct store *store, struct placement *placement, struct source *source,
                        uint32_t min_fragments, struct object *object, struct write_result *result,
                        struct object_io *io, struct error *err)
{
    struct access access;
    int rc;

    object->symbol_bytes =
        shape_choose_symbol_bytes(object->packed_bytes, MAX(placement->code.k, 1));
    rc = access_open(&access, store, placement, object, io, err);
    if (rc < 0)
        return rc;
    rc = encode_object(&access, source, min_fragments, object->hash, result, err);
    access_close(&access);
    return rc;
}

int object_write(struct store *store, struct placement *placement, struct spool *source,
                 const struct write_options *options, struct object *object,
                 struct write_result *result, struct object_io *io, struct error *err)
{
    struct spool *packed;
    int rc = chunks_pack(store->os, source, options, io->cancel, &packed, err);

    *result = (struct write_result){ 0 };
    if (rc < 0)
        return rc;
    object->size = spool_mark(source).size;
    object->packed_bytes = packed ? spool_mark(packed).size : object->size;
    object->compression = packed ? options->compression : COMPRESSION_NONE;
    rc = write_object(store, placement, &(struct source){ .spool = packed ? packed : source },
                      options->min_fragments, object, result, io, err);
    spool_close(packed);
    return rc;
}

int object_copy(struct store *store, struct placement *from, const struct object *object,
                struct placement *to, uint32_t min_fragments, struct object *copy,
                struct write_result *result, struct object_io *io, struct error *err)
{
    struct id name = copy->name;
    struct access origin;
    int rc = access_open(&origin, store, from, object, io, err);

    *result = (struct write_result){ 0 };
    if (rc < 0)
        return rc;
    *copy = *object;
    copy->name = name;
    rc = write_object(store, to, &(struct source){ .origin = &origin }, min_fragments, copy, result,
                      io, err);
    access_close(&origin);
    return rc;
}

int object_repair(struct store *store, struct placement *placement, const struct object *object,
                  const struct slots *wanted, struct write_result *result, struct object_io *io,
                  struct error *err)
{
    struct slots targets = { 0 };
    struct object known = *object;
    struct access access;
    struct encode_pass pass = {
        .access = &access,
        .source = &(struct source){ .origin = &access },
        .options = { .columns = &targets, .targets = &targets, .result = result },
        .hash = known.hash,
        .hash_is_known = true
    };
    int rc = access_open(&access, store, placement, object, io, err);

    *result = (struct write_result){ 0 };
    if (rc < 0)
        return rc;
    for (uint32_t slot = 0; slot < placement->code.n; slot++)
        if (slots_has(wanted, slot))
            slots_add(&targets, slot);
    rc = run_pass(&pass, rebuild_row, err);
    access_close(&access);
    return rc;
}

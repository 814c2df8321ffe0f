/* The writing half of chunks.h. */
#include <zlib.h>
#include <zstd.h>

#include "backend/object/chunks.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/rng.h"

#define LEAST_GAIN 32 /* compression must save one part in this many */
#define SAMPLE_STRIDE 16
#define MIN_SAMPLES 8
#define ZSTD_FAST_LEVEL 1

struct packer {
    struct spool *source;
    uint64_t size, chunks;
    const struct write_options *options;
    ZSTD_CCtx *zstd;
    uint8_t plain[CHUNK_BYTES], packed[CHUNK_BYTES];
    size_t plain_bytes;
};

static int load(struct packer *packer, uint64_t chunk, struct error *err)
{
    packer->plain_bytes = MIN(CHUNK_BYTES, packer->size - chunk * CHUNK_BYTES);
    return spool_read(packer->source, chunk * CHUNK_BYTES, packer->plain, packer->plain_bytes, err);
}

/* These return the packed length, or the plain one if the gain is too small. */
static size_t limit_for(const struct packer *packer)
{
    return packer->plain_bytes - div_round_up(packer->plain_bytes, LEAST_GAIN);
}

static size_t pack_zstd(struct packer *packer, int level)
{
    size_t bytes = ZSTD_compressCCtx(packer->zstd, packer->packed, limit_for(packer), packer->plain,
                                     packer->plain_bytes, level);

    return ZSTD_isError(bytes) ? packer->plain_bytes : bytes;
}

static size_t pack_zlib(struct packer *packer, int level)
{
    uLongf bytes = limit_for(packer);

    if (compress2(packer->packed, &bytes, packer->plain, packer->plain_bytes,
                  level > 0 ? MIN(level, Z_BEST_COMPRESSION) : Z_DEFAULT_COMPRESSION) != Z_OK)
        return packer->plain_bytes;
    return bytes;
}

/* zstd's fast levels give up quickly on incompressible data, so one is tried before a slow method.
 */
static size_t pack_chunk(struct packer *packer)
{
    const struct write_options *options = packer->options;
    bool is_zstd = options->compression == COMPRESSION_ZSTD;

    if ((!is_zstd || options->level > ZSTD_CLEVEL_DEFAULT) &&
        pack_zstd(packer, ZSTD_FAST_LEVEL) == packer->plain_bytes)
        return packer->plain_bytes;
    return is_zstd ? pack_zstd(packer, options->level) : pack_zlib(packer, options->level);
}

/* Tries one chunk from each stretch, at a varying place so that no pattern hides from it. */
static int sample(struct packer *packer, bool *promising, struct error *err)
{
    uint64_t stride = MAX(MIN(SAMPLE_STRIDE, packer->chunks / MIN_SAMPLES), 1), saved = 0;
    struct rng rng = { packer->size };

    *promising = false;
    for (uint64_t first = 0; first < packer->chunks && !*promising; first += stride) {
        int rc = load(packer, first + rng_below(&rng, MIN(stride, packer->chunks - first)), err);

        if (rc < 0)
            return rc;
        saved += packer->plain_bytes - pack_zstd(packer, ZSTD_FAST_LEVEL);
        *promising = saved * stride > packer->size / LEAST_GAIN;
    }
    return 0;
}

static int pack_all(struct os *os, struct packer *packer, const struct cancel *cancel,
                    struct spool **out, struct error *err)
{
    struct buffer index = { 0 };
    struct spool *spool = NULL;
    struct error why;
    uint64_t end = 0;
    int rc = 0, scratch_rc = spool_create_temporary(os, packer->options->scratch_dir, &spool, &why);

    for (uint64_t chunk = 0; scratch_rc == 0 && chunk < packer->chunks; chunk++) {
        size_t bytes;

        rc = cancelled(cancel) ? error_set(err, -EINTR, "interrupted") : load(packer, chunk, err);
        if (rc < 0)
            break;
        bytes = pack_chunk(packer);
        scratch_rc = spool_append(
            spool, bytes < packer->plain_bytes ? packer->packed : packer->plain, bytes, &why);
        end += bytes;
        buffer_put_u64(&index, end);
    }
    if (rc == 0 && scratch_rc == 0)
        scratch_rc = spool_append(spool, index.data, index.size, &why);
    if (scratch_rc < 0)
        log_warning("storing data uncompressed: %s", why.message);
    if (rc == 0 && scratch_rc == 0 && end + index.size < packer->size)
        *out = spool;
    else
        spool_close(spool);
    buffer_free(&index);
    return rc;
}

int chunks_pack(struct os *os, struct spool *source, const struct write_options *options,
                const struct cancel *cancel, struct spool **out, struct error *err)
{
    struct packer *packer;
    bool promising = false;
    int rc = 0;

    *out = NULL;
    if (options->compression == COMPRESSION_NONE || !options->scratch_dir)
        return 0;
    packer = xmalloc(sizeof(*packer));
    packer->source = source;
    packer->size = spool_mark(source).size;
    packer->chunks = div_round_up(packer->size, CHUNK_BYTES);
    packer->options = options;
    packer->zstd = ZSTD_createCCtx();
    if (packer->zstd)
        rc = sample(packer, &promising, err);
    if (rc == 0 && promising)
        rc = pack_all(os, packer, cancel, out, err);
    ZSTD_freeCCtx(packer->zstd);
    free(packer);
    return rc;
}

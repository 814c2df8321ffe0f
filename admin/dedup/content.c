#include "admin/dedup/content.h"

#include "meta/tree.h"
#include "staging/staging.h"
#include "util/hash.h"
#include "util/mem.h"

#define WINDOW_BYTES (8 * MIB)
#define PAIRS_MAX 65536

struct content_reader {
    const struct repair_env *env;
    const struct cancel *cancel;
    uint8_t *windows[2];
};

struct content_reader *content_reader_new(const struct repair_env *env, const struct cancel *cancel)
{
    struct content_reader reader = { env,
                                     cancel,
                                     { xmalloc(WINDOW_BYTES), xmalloc(WINDOW_BYTES) } };

    return xmemdup(&reader, sizeof(reader));
}

void content_reader_free(struct content_reader *reader)
{
    free(reader->windows[0]);
    free(reader->windows[1]);
    free(reader);
}

/* What the file has from `offset` on: a part of one object, or with an object of 0, a hole. */
static int find_piece(struct content_reader *reader, uint64_t ino, uint64_t offset, uint64_t end,
                      struct object_range *out, struct error *err)
{
    struct extent extent;
    size_t count;
    int rc = meta_extents(reader->env->meta, ino, offset, end - offset, &extent, 1, &count);

    if (cancelled(reader->cancel))
        return error_set(err, -EINTR, "interrupted");
    if (rc < 0)
        return rc == -ENOENT ? -ESTALE : meta_explain(reader->env->meta, rc, err);
    if (count > 0 && extent.offset == offset)
        *out = (struct object_range){ extent.object, extent.object_offset, extent.length };
    else
        *out = (struct object_range){ .length = (count > 0 ? extent.offset : end) - offset };
    return 0;
}

struct destination {
    uint8_t *data;
    uint64_t offset; /* in the object */
};

static int store(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    struct destination *to = context;

    memcpy(to->data + (offset - to->offset), data, bytes);
    return 0;
}

static int read_piece(struct content_reader *reader, const struct object_range *piece, uint8_t *out,
                      struct error *err)
{
    struct object_io io = volume_io(reader->env->shared, reader->cancel);
    struct destination to = { out, piece->offset };
    int rc;

    if (piece->object == 0) {
        memset(out, 0, piece->length);
        return 0;
    }
    rc = staging_read_object(reader->env->staging, piece->object, piece->offset, piece->length,
                             store, &to, &io, err);
    return rc == 0 || rc == -EINTR || rc == -ESTALE ? rc : (err->code = -EIO);
}

static int read_window(struct content_reader *reader, uint64_t ino, uint64_t offset, size_t bytes,
                       struct error *err)
{
    struct object_range piece = { 0 };
    int rc = 0;

    for (size_t at = 0; rc == 0 && at < bytes; at += piece.length) {
        rc = find_piece(reader, ino, offset + at, offset + bytes, &piece, err);
        if (rc == 0)
            rc = read_piece(reader, &piece, reader->windows[0] + at, err);
    }
    return rc;
}

static bool is_all_zeros(const uint8_t *data, size_t bytes)
{
    return data[0] == 0 && memcmp(data, data + 1, bytes - 1) == 0;
}

/* Windows of zeros are left out of the hash, so those in a hole need not be read. */
int content_digest(struct content_reader *reader, uint64_t ino, uint64_t offset, uint64_t length,
                   uint64_t *digest, struct error *err)
{
    uint64_t end = offset + length;

    *digest = 0;
    while (offset < end) {
        size_t bytes = MIN(end - offset, WINDOW_BYTES);
        struct object_range piece;
        int rc = find_piece(reader, ino, offset, end, &piece, err);

        if (rc == 0 && piece.object == 0 && piece.length >= WINDOW_BYTES) {
            offset += piece.length - piece.length % WINDOW_BYTES;
            continue;
        }
        if (rc == 0)
            rc = read_window(reader, ino, offset, bytes, err);
        if (rc < 0)
            return rc;
        if (!is_all_zeros(reader->windows[0], bytes))
            *digest = hash64(reader->windows[0], bytes, *digest + offset);
        offset += bytes;
    }
    return 0;
}

static bool continues(const struct object_range *left, const struct object_range *right)
{
    return left->object == right->object && left->offset + left->length == right->offset;
}

static bool would_overlap(const struct range_pair *pair, uint64_t length)
{
    return pair->preferred.object == pair->other.object &&
           MAX(pair->preferred.offset, pair->other.offset) -
                   MIN(pair->preferred.offset, pair->other.offset) <
               length;
}

/* Ranges that overlap cannot take each other's place. */
static void add_pair(struct file_comparison *comparison, const struct range_pair *pair)
{
    struct range_pair *last = comparison->count ? &comparison->pairs[comparison->count - 1] : NULL;
    uint64_t length = pair->other.length;

    if (pair->preferred.object == 0 || pair->other.object == 0 || would_overlap(pair, length))
        return;
    if (last && continues(&last->preferred, &pair->preferred) &&
        continues(&last->other, &pair->other) &&
        !would_overlap(last, last->other.length + length)) {
        last->preferred.length = last->other.length += length;
        return;
    }
    comparison->pairs =
        xgrow(comparison->pairs, &comparison->capacity, comparison->count + 1, sizeof(*pair));
    comparison->pairs[comparison->count++] = *pair;
}

static int compare_piece(struct content_reader *reader, struct file_comparison *comparison,
                         struct error *err)
{
    const uint64_t files[] = { comparison->preferred, comparison->other };
    struct object_range pieces[2] = { 0 };
    uint64_t length;
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < 2; i++) {
        comparison->failed = files[i];
        rc = find_piece(reader, files[i], comparison->offset, comparison->size, &pieces[i], err);
    }
    if (rc < 0)
        return rc;
    length = MIN(pieces[0].length, pieces[1].length);
    if (pieces[0].object == pieces[1].object && pieces[0].offset == pieces[1].offset) {
        comparison->offset += length;
        return 0;
    }
    pieces[0].length = pieces[1].length = length = MIN(length, WINDOW_BYTES);
    for (size_t i = 0; rc == 0 && i < 2; i++) {
        comparison->failed = files[i];
        rc = read_piece(reader, &pieces[i], reader->windows[i], err);
    }
    if (rc < 0)
        return rc;
    comparison->differs = memcmp(reader->windows[0], reader->windows[1], length) != 0;
    if (!comparison->differs) {
        add_pair(comparison, &(struct range_pair){ pieces[0], pieces[1] });
        comparison->offset += length;
    }
    return 0;
}

int content_compare(struct content_reader *reader, struct file_comparison *comparison,
                    struct error *err)
{
    int rc = 0;

    comparison->count = 0;
    while (rc == 0 && !comparison->differs && comparison->offset < comparison->size &&
           comparison->count < PAIRS_MAX)
        rc = compare_piece(reader, comparison, err);
    return rc;
}

#include "cluster/fence/head.h"

#include <inttypes.h>
#include <stdio.h>

#include "util/mem.h"

#define NUMBER_DIGITS 16
#define LOG_OBJECT_MAX_BYTES GIB
#define SYMBOL_MAX_BYTES MIB

/* Begins the list of features. A head without one begins with its generation, which is never 0. */
#define FEATURES_MARK 0
#define FEATURES_MAX 255

static const char *const prefixes[] = {
    [FILE_ROSTER] = "roster-",
    [FILE_CLAIM] = "claim-",
    [FILE_HEAD] = "head-",
};

int stamp_compare(const struct stamp *a, const struct stamp *b)
{
    int writers = memcmp(&a->writer, &b->writer, sizeof(a->writer));

    if (a->generation != b->generation)
        return a->generation < b->generation ? -1 : 1;
    if (writers != 0)
        return writers;
    return (a->sequence > b->sequence) - (a->sequence < b->sequence);
}

struct stamp stamp_of_claim(const struct stamp *stamp)
{
    return (struct stamp){ .generation = stamp->generation, .writer = stamp->writer };
}

void stamp_encode(const struct stamp *stamp, struct buffer *out)
{
    buffer_put_varint(out, stamp->generation);
    buffer_put_id(out, &stamp->writer);
    buffer_put_varint(out, stamp->sequence);
}

struct stamp stamp_decode(struct cursor *cursor)
{
    struct stamp stamp;

    stamp.generation = cursor_bounded(cursor, STAMP_NUMBER_MAX);
    stamp.writer = cursor_id(cursor);
    stamp.sequence = cursor_bounded(cursor, STAMP_NUMBER_MAX);
    return stamp;
}

struct commit_file_name commit_file_name(const struct commit_file *file)
{
    struct commit_file_name name;
    int length = snprintf(name.text, sizeof(name.text), "%s%016" PRIx64 "-%s", prefixes[file->kind],
                          file->stamp.generation, id_hex(&file->stamp.writer).text);

    if (file->kind != FILE_CLAIM)
        snprintf(name.text + length, sizeof(name.text) - (size_t)length, "-%016" PRIx64,
                 file->stamp.sequence);
    return name;
}

static bool parse_stamp(const char *text, struct commit_file *out)
{
    size_t length = NUMBER_DIGITS + 1 + ID_HEX_LENGTH;
    bool has_sequence = out->kind != FILE_CLAIM;

    if (strlen(text) != length + (has_sequence ? 1 + NUMBER_DIGITS : 0))
        return false;
    out->stamp.generation = strtoull(text, NULL, 16);
    out->stamp.sequence = has_sequence ? strtoull(text + length + 1, NULL, 16) : 0;
    return id_parse(text + NUMBER_DIGITS + 1, &out->stamp.writer) && out->stamp.generation > 0 &&
           out->stamp.generation <= STAMP_NUMBER_MAX && out->stamp.sequence <= STAMP_NUMBER_MAX &&
           (out->stamp.sequence > 0) == has_sequence;
}

bool commit_file_parse(const char *name, struct commit_file *out)
{
    for (out->kind = 0; out->kind < FILE_KINDS; out->kind++) {
        size_t length = strlen(prefixes[out->kind]);

        /* Writing it again rules out every other spelling of the numbers. */
        if (strncmp(name, prefixes[out->kind], length) == 0)
            return parse_stamp(name + length, out) && strcmp(commit_file_name(out).text, name) == 0;
    }
    return false;
}

static void entry_encode(const struct log_entry *entry, struct buffer *out)
{
    buffer_put_id(out, &entry->object.name);
    buffer_put_varint(out, entry->group);
    buffer_put_varint(out, entry->object.size);
    buffer_put_varint(out, entry->object.packed_bytes);
    buffer_put_varint(out, entry->object.symbol_bytes);
    buffer_put_varint(out, entry->object.compression);
    buffer_put(out, entry->object.hash, HASH128_BYTES);
}

static struct log_entry entry_decode(struct cursor *cursor)
{
    struct log_entry entry = { .object.name = cursor_id(cursor) };
    const uint8_t *hash;

    entry.group = (uint32_t)cursor_bounded(cursor, UINT32_MAX);
    entry.object.size = cursor_bounded(cursor, LOG_OBJECT_MAX_BYTES);
    entry.object.packed_bytes = cursor_bounded(cursor, 2 * LOG_OBJECT_MAX_BYTES);
    entry.object.symbol_bytes = (uint32_t)cursor_bounded(cursor, SYMBOL_MAX_BYTES);
    entry.object.compression = (enum compression)cursor_bounded(cursor, COMPRESSION_ZSTD);
    hash = cursor_take(cursor, HASH128_BYTES);
    if (hash)
        memcpy(entry.object.hash, hash, HASH128_BYTES);
    if (!entry.group || !entry.object.size || !entry.object.packed_bytes ||
        !entry.object.symbol_bytes)
        cursor->failed = true;
    return entry;
}

static void features_encode(const struct features *features, struct buffer *out)
{
    if (features_count(features) == 0)
        return;
    buffer_put_u8(out, FEATURES_MARK);
    buffer_put_varint(out, features_count(features));
    for (enum feature feature = 0; feature < FEATURE_COUNT; feature++)
        if (features->has[feature])
            buffer_put_blob(out, feature_name(feature), strlen(feature_name(feature)));
}

static bool begins_with_features(const uint8_t *body, size_t bytes)
{
    return bytes > 0 && body[0] == FEATURES_MARK;
}

/* They come first, since an unknown one may change all that follows. It fails the cursor too. */
static int features_decode(struct cursor *cursor, struct features *out, struct error *err)
{
    uint64_t count;
    int rc = 0;

    if (!begins_with_features(cursor->at, cursor->left))
        return 0;
    cursor_u8(cursor);
    count = cursor_bounded(cursor, FEATURES_MAX);
    cursor->failed |= count == 0;
    while (count-- > 0 && !cursor->failed) {
        char *name = cursor_string(cursor, FEATURE_NAME_MAX);

        if (!cursor->failed)
            rc = features_add_name(out, name, err);
        cursor->failed |= rc < 0;
        free(name);
    }
    return rc;
}

void head_encode(const struct head *head, struct buffer *out)
{
    features_encode(&head->features, out);
    stamp_encode(&head->stamp, out);
    stamp_encode(&head->parent, out);
    stamp_encode(&head->roster, out);
    buffer_put_u64(out, (uint64_t)head->wall_ms);
    buffer_put_varint(out, head->kept_generation);
    buffer_put_varint(out, head->count);
    buffer_put_varint(out, head->checkpoint_count);
    for (size_t i = 0; i < head->count; i++)
        entry_encode(&head->entries[i], out);
}

static bool is_consistent(const struct head *head)
{
    return head->stamp.sequence > 0 && head->checkpoint_count > 0 && head->wall_ms >= 0 &&
           stamp_compare(&head->parent, &head->stamp) < 0 &&
           stamp_compare(&head->roster, &head->stamp) <= 0 &&
           head->kept_generation < head->stamp.generation;
}

bool head_decode(const uint8_t *body, size_t bytes, struct head *out)
{
    struct cursor cursor = cursor_over(body, bytes);

    *out = (struct head){ 0 };
    features_decode(&cursor, &out->features, NULL);
    out->stamp = stamp_decode(&cursor);
    out->parent = stamp_decode(&cursor);
    out->roster = stamp_decode(&cursor);
    out->wall_ms = (int64_t)cursor_u64(&cursor);
    out->kept_generation = cursor_varint(&cursor);
    out->count = cursor_bounded(&cursor, MIN(HEAD_ENTRIES_MAX, bytes / ID_BYTES));
    out->checkpoint_count = cursor_bounded(&cursor, out->count);
    out->entries = xcalloc(out->count + 1, sizeof(*out->entries));
    for (size_t i = 0; i < out->count; i++)
        out->entries[i] = entry_decode(&cursor);
    if (!cursor.failed && cursor.left == 0 && is_consistent(out))
        return true;
    head_free(out);
    return false;
}

struct head head_copy(const struct head *head)
{
    struct head copy = *head;

    copy.entries =
        head->count ? xmemdup(head->entries, head->count * sizeof(*head->entries)) : NULL;
    return copy;
}

void head_append(struct head *head, const struct log_entry *entry)
{
    head->entries = xreallocarray(head->entries, head->count + 1, sizeof(*entry));
    head->entries[head->count++] = *entry;
}

size_t head_find(const struct head *head, const struct id *name)
{
    size_t index = 0;

    while (index < head->count && !id_equal(&head->entries[index].object.name, name))
        index++;
    return index;
}

void head_free(struct head *head)
{
    free(head->entries);
    *head = (struct head){ 0 };
}

void claim_encode(const struct stamp *stamp, struct buffer *out)
{
    buffer_put_varint(out, stamp->generation);
    buffer_put_id(out, &stamp->writer);
}

static bool claim_matches(const struct stamp *stamp, const uint8_t *body, size_t bytes)
{
    struct cursor cursor = cursor_over(body, bytes);
    uint64_t generation = cursor_varint(&cursor);
    struct id writer = cursor_id(&cursor);

    return !cursor.failed && cursor.left == 0 && generation == stamp->generation &&
           id_equal(&writer, &stamp->writer);
}

static bool head_matches(const struct stamp *stamp, const uint8_t *body, size_t bytes)
{
    struct head head;
    bool matches = head_decode(body, bytes, &head) && stamp_compare(&head.stamp, stamp) == 0;

    head_free(&head);
    return matches;
}

bool commit_file_has_features(const struct commit_file *file, const uint8_t *body, size_t bytes)
{
    return file->kind == FILE_HEAD && begins_with_features(body, bytes);
}

int commit_file_check_features(const struct commit_file *file, const uint8_t *body, size_t bytes,
                               struct error *err)
{
    struct cursor cursor = cursor_over(body, bytes);

    return file->kind == FILE_HEAD ? features_decode(&cursor, &(struct features){ 0 }, err) : 0;
}

bool commit_file_is_valid(const struct commit_file *file, const uint8_t *body, size_t bytes)
{
    if (file->kind == FILE_CLAIM)
        return claim_matches(&file->stamp, body, bytes);
    return file->kind == FILE_ROSTER || head_matches(&file->stamp, body, bytes);
}

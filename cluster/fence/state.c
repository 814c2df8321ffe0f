#include "cluster/fence/state.h"

#define NOTE_LEDGER "commit.ledger"

static bool decode(struct cursor *cursor, struct ledger *ledger)
{
    const uint8_t *hash = cursor_take(cursor, HASH128_BYTES);

    ledger->floor = stamp_decode(cursor);
    ledger->sent_count = cursor_bounded(cursor, LEDGER_SENT_MAX);
    for (size_t i = 0; i < ledger->sent_count; i++)
        ledger->sent[i] = stamp_decode(cursor);
    ledger->generation = cursor_varint(cursor);
    ledger->inherited = cursor_u8(cursor);
    ledger->kept_generation = cursor_varint(cursor);
    ledger->era = cursor_varint(cursor);
    ledger->published_ms = (int64_t)cursor_u64(cursor);
    ledger->durable = cursor_u8(cursor);
    if (cursor->failed || !hash)
        return false;
    memcpy(ledger->roster_hash, hash, HASH128_BYTES);
    return cursor->left == 0 || head_decode(cursor->at, cursor->left, &ledger->head);
}

int ledger_load(struct meta *meta, struct ledger *out, struct error *err)
{
    struct buffer note = { 0 };
    int rc = meta_note_get(meta, NOTE_LEDGER, &note);
    struct cursor cursor = cursor_over(note.data, note.size);

    *out = (struct ledger){ 0 };
    rc = rc == -ENOENT ? 1 : meta_explain(meta, rc, err);
    if (rc == 0 && !decode(&cursor, out))
        rc = error_set(err, -EIO,
                       "the record of this volume's commits is damaged; liquidfsck --recover "
                       "rebuilds the volume from the nodes");
    buffer_free(&note);
    return MIN(rc, 0);
}

int ledger_save(struct meta *meta, const struct ledger *ledger, struct error *err)
{
    struct buffer note = { 0 };
    int rc;

    buffer_put(&note, ledger->roster_hash, HASH128_BYTES);
    stamp_encode(&ledger->floor, &note);
    buffer_put_varint(&note, ledger->sent_count);
    for (size_t i = 0; i < ledger->sent_count; i++)
        stamp_encode(&ledger->sent[i], &note);
    buffer_put_varint(&note, ledger->generation);
    buffer_put_u8(&note, ledger->inherited);
    buffer_put_varint(&note, ledger->kept_generation);
    buffer_put_varint(&note, ledger->era);
    buffer_put_u64(&note, (uint64_t)ledger->published_ms);
    buffer_put_u8(&note, ledger->durable);
    if (ledger->head.count > 0)
        head_encode(&ledger->head, &note);
    rc = meta_note_put(meta, NOTE_LEDGER, note.data, note.size);
    buffer_free(&note);
    return meta_explain(meta, rc, err);
}

static bool same_claim(const struct stamp *a, const struct stamp *b)
{
    return a->generation == b->generation && id_equal(&a->writer, &b->writer);
}

/* The oldest claim under which no head was sent; the last entry if there is none. */
static size_t oldest_bare_claim(const struct ledger *ledger)
{
    size_t index = 0;

    while (index < ledger->sent_count - 1 && ledger->sent[index].sequence > 0)
        index++;
    return index;
}

void ledger_record(struct ledger *ledger, const struct stamp *stamp)
{
    size_t kept = 0;

    for (size_t i = 0; i < ledger->sent_count; i++)
        if (!same_claim(&ledger->sent[i], stamp) &&
            ledger->sent[i].generation >= ledger->floor.generation)
            ledger->sent[kept++] = ledger->sent[i];
    if (kept == LEDGER_SENT_MAX) {
        size_t index = oldest_bare_claim(ledger);

        kept--;
        memmove(ledger->sent + index, ledger->sent + index + 1, (kept - index) * sizeof(*stamp));
    }
    ledger->sent[kept] = *stamp;
    ledger->sent_count = kept + 1;
    ledger->generation = MAX(ledger->generation, stamp->generation);
}

/* A claim below those that a full list remembers passes for a forgotten one. If it is another
 * writer's after all, our next claim fences it, and its heads still count. */
bool ledger_has_sent(const struct ledger *ledger, const struct stamp *stamp)
{
    for (size_t i = 0; i < ledger->sent_count; i++)
        if (same_claim(&ledger->sent[i], stamp) && stamp->sequence <= ledger->sent[i].sequence)
            return true;
    return stamp->sequence == 0 && ledger->sent_count == LEDGER_SENT_MAX &&
           stamp->generation < ledger->sent[oldest_bare_claim(ledger)].generation;
}

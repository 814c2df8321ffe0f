#include "cluster/fence/state.h"

static bool decode(struct cursor *cursor, struct fence_state *state)
{
    const uint8_t *hash = cursor_take(cursor, HASH128_BYTES);

    state->floor = stamp_decode(cursor);
    state->sent_count = cursor_bounded(cursor, FENCE_SENT_MAX);
    for (size_t i = 0; i < state->sent_count; i++)
        state->sent[i] = stamp_decode(cursor);
    state->generation = cursor_varint(cursor);
    state->commit.inherited = cursor_u8(cursor);
    state->kept_generation = cursor_varint(cursor);
    state->commit.era = cursor_varint(cursor);
    state->commit.published_ms = (int64_t)cursor_u64(cursor);
    state->commit.durable = cursor_u8(cursor);
    if (cursor->failed || !hash)
        return false;
    memcpy(state->commit.roster_hash, hash, HASH128_BYTES);
    return cursor->left == 0 || head_decode(cursor->at, cursor->left, &state->head);
}

int fence_state_load(struct meta *meta, struct fence_state *out, struct error *err)
{
    struct buffer note = { 0 };
    int rc = meta_note_get(meta, FENCE_STATE_NOTE, &note);
    struct cursor cursor = cursor_over(note.data, note.size);

    *out = (struct fence_state){ 0 };
    rc = rc == -ENOENT ? 1 : meta_explain(meta, rc, err);
    if (rc == 0 && !decode(&cursor, out))
        rc = error_set(err, -EIO,
                       "the record of this volume's commits is damaged; liquidfsck --recover "
                       "rebuilds the volume from the nodes");
    out->commit.head = out->head.stamp;
    out->commit.roster = out->head.roster;
    buffer_free(&note);
    return MIN(rc, 0);
}

void fence_state_encode(const struct fence_state *state, struct buffer *out)
{
    buffer_put(out, state->commit.roster_hash, HASH128_BYTES);
    stamp_encode(&state->floor, out);
    buffer_put_varint(out, state->sent_count);
    for (size_t i = 0; i < state->sent_count; i++)
        stamp_encode(&state->sent[i], out);
    buffer_put_varint(out, state->generation);
    buffer_put_u8(out, state->commit.inherited);
    buffer_put_varint(out, state->kept_generation);
    buffer_put_varint(out, state->commit.era);
    buffer_put_u64(out, (uint64_t)state->commit.published_ms);
    buffer_put_u8(out, state->commit.durable);
    if (state->head.count > 0)
        head_encode(&state->head, out);
}

int fence_state_save(struct meta *meta, const struct fence_state *state, struct error *err)
{
    struct buffer note = { 0 };
    int rc;

    fence_state_encode(state, &note);
    rc = meta_note_put(meta, FENCE_STATE_NOTE, note.data, note.size);
    buffer_free(&note);
    return meta_explain(meta, rc, err);
}

static bool same_claim(const struct stamp *a, const struct stamp *b)
{
    return a->generation == b->generation && id_equal(&a->writer, &b->writer);
}

/* The oldest claim under which no head was sent; the last entry if there is none. */
static size_t oldest_bare_claim(const struct fence_state *state)
{
    size_t index = 0;

    while (index < state->sent_count - 1 && state->sent[index].sequence > 0)
        index++;
    return index;
}

void fence_state_record(struct fence_state *state, const struct stamp *stamp)
{
    size_t kept = 0;

    for (size_t i = 0; i < state->sent_count; i++)
        if (!same_claim(&state->sent[i], stamp) &&
            state->sent[i].generation >= state->floor.generation)
            state->sent[kept++] = state->sent[i];
    if (kept == FENCE_SENT_MAX) {
        size_t index = oldest_bare_claim(state);

        kept--;
        memmove(state->sent + index, state->sent + index + 1, (kept - index) * sizeof(*stamp));
    }
    state->sent[kept] = *stamp;
    state->sent_count = kept + 1;
    state->generation = MAX(state->generation, stamp->generation);
}

/* A claim below those that a full list remembers passes for a forgotten one. If it is another
 * writer's after all, our next claim fences it, and its heads still count. */
bool fence_state_has_sent(const struct fence_state *state, const struct stamp *stamp)
{
    for (size_t i = 0; i < state->sent_count; i++)
        if (same_claim(&state->sent[i], stamp) && stamp->sequence <= state->sent[i].sequence)
            return true;
    return stamp->sequence == 0 && state->sent_count == FENCE_SENT_MAX &&
           stamp->generation < state->sent[oldest_bare_claim(state)].generation;
}

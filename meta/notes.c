/* Settings and notes. */
#include "meta/internal.h"

void db_setting_put(struct meta *meta, const char *key, const char *value)
{
    if (db_number(&meta->db, "SELECT (SELECT value FROM setting WHERE key = ?) IS ?", TEXT(key),
                  TEXT(value)))
        return;
    if (value)
        db_run(&meta->db, "REPLACE INTO setting VALUES (?, ?)", TEXT(key), TEXT(value));
    else
        db_run(&meta->db, "DELETE FROM setting WHERE key = ?", TEXT(key));
    db_changed(meta, CHANGE_SETTING, 0, TEXT(key));
}

static bool setting_fits(const char *key, const char *value)
{
    return *key && strlen(key) <= META_NAME_MAX && (!value || strlen(value) <= META_SETTING_MAX);
}

int meta_setting_put(struct meta *meta, const char *key, const char *value)
{
    if (!setting_fits(key, value))
        return -EINVAL;
    meta_lock(meta);
    db_setting_put(meta, key, value);
    return db_leave(meta, 0);
}

int meta_settings(struct meta *meta, meta_setting_fn *visit, void *context)
{
    struct db_rows rows;
    int rc = 0;

    meta_lock(meta);
    rows = db_query(&meta->db, "SELECT key, value FROM setting ORDER BY key");
    while (rc == 0 && db_next(&rows))
        rc = visit(context, db_text(&rows, 0), db_text(&rows, 1));
    db_done(&rows);
    return db_leave(meta, rc);
}

int meta_note_get(struct meta *meta, const char *key, struct buffer *value)
{
    struct db_rows rows;
    bool found;

    meta_lock(meta);
    rows = db_query(&meta->db, "SELECT value FROM note WHERE key = ?", TEXT(key));
    found = db_next(&rows);
    if (found)
        db_append(&rows, 0, value);
    db_done(&rows);
    return db_leave(meta, found ? 0 : -ENOENT);
}

int meta_note_put(struct meta *meta, const char *key, const void *value, size_t bytes)
{
    meta_lock(meta);
    if (value)
        db_run(&meta->db,
               "INSERT INTO note VALUES (?1, ?2) "
               "ON CONFLICT DO UPDATE SET value = ?2 WHERE value != ?2",
               TEXT(key), BLOB(value, bytes));
    else
        db_run(&meta->db, "DELETE FROM note WHERE key = ?", TEXT(key));
    return db_leave(meta, 0);
}

int meta_number_get(struct meta *meta, const char *key, int64_t *value)
{
    struct buffer note = { 0 };
    int rc = meta_note_get(meta, key, &note);

    if (rc == 0 && note.size != sizeof(*value))
        rc = -EINVAL;
    *value = rc == 0 ? (int64_t)load_le64(note.data) : 0;
    buffer_free(&note);
    return rc == -ENOENT ? 0 : rc;
}

int meta_number_put(struct meta *meta, const char *key, int64_t value)
{
    uint8_t note[sizeof(value)];

    store_le64(note, (uint64_t)value);
    return meta_note_put(meta, key, note, sizeof(note));
}

int meta_put_all(struct meta *meta, const struct meta_value *values, size_t count)
{
    for (const struct meta_value *value = values; value < values + count; value++)
        if (value->is_setting && !setting_fits(value->key, value->data))
            return -EINVAL;
    meta_lock(meta);
    for (const struct meta_value *value = values; value < values + count; value++) {
        if (value->is_setting)
            db_setting_put(meta, value->key, value->data);
        else
            meta_note_put(meta, value->key, value->data, value->bytes);
    }
    return db_leave(meta, 0);
}

int meta_number_add(struct meta *meta, const char *key, uint64_t amount)
{
    int64_t value;
    int rc;

    if (amount == 0)
        return 0;
    meta_lock(meta);
    rc = meta_number_get(meta, key, &value);
    if (rc == 0)
        rc = meta_number_put(meta, key, value + (int64_t)amount);
    return db_leave(meta, rc);
}

int meta_numbers_put(struct meta *meta, const struct meta_number *numbers, size_t count)
{
    int rc = 0;

    meta_lock(meta);
    for (size_t i = 0; rc == 0 && i < count; i++)
        rc = meta_number_put(meta, numbers[i].key, numbers[i].value);
    return db_leave(meta, rc);
}

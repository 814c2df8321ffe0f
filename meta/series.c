/* The note with the series' key counts the entries ever made. They take turns in `kept` others. */
#include "meta/series.h"

#include "meta/internal.h"
#include "util/mem.h"

static char *entry_key(const struct series *series, int64_t number)
{
    return xasprintf("%s.%u", series->key, (unsigned)(number % series->kept));
}

int meta_series_append(struct meta *meta, const struct series *series, const struct buffer *entry)
{
    int64_t count;
    char *key;
    int rc;

    meta_lock(meta);
    rc = meta_number_get(meta, series->key, &count);
    key = entry_key(series, count);
    if (rc == 0)
        rc = meta_note_put(meta, key, entry->data, entry->size);
    if (rc == 0)
        rc = meta_number_put(meta, series->key, count + 1);
    free(key);
    return db_leave(meta, rc);
}

int meta_series_read(struct meta *meta, const struct series *series, size_t limit,
                     meta_series_fn *visit, void *context)
{
    int64_t count, wanted = (int64_t)MIN(limit, series->kept);
    int rc;

    meta_lock(meta);
    rc = meta_number_get(meta, series->key, &count);
    for (int64_t number = MAX(count - wanted, 0); rc == 0 && number < count; number++) {
        char *key = entry_key(series, number);
        struct buffer entry = { 0 };

        rc = meta_note_get(meta, key, &entry);
        if (rc == 0)
            visit(context, cursor_over(entry.data, entry.size));
        buffer_free(&entry);
        free(key);
    }
    return db_leave(meta, rc);
}

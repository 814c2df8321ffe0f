/* Open addressing with linear probing. A removal closes its gap, so there are no tombstones. */
#include "util/table.h"

#include "util/mem.h"

struct table_entry {
    uint64_t key;
    void *value;
};

static size_t home_of(const struct table *table, uint64_t key)
{
    return (key * UINT64_C(0x9e3779b97f4a7c15)) >> (64 - __builtin_ctzll(table->capacity));
}

/* The entry that holds `key`, or the free one where it would go. */
static struct table_entry *find(const struct table *table, uint64_t key)
{
    size_t at = home_of(table, key);

    while (table->entries[at].value && table->entries[at].key != key)
        at = (at + 1) & (table->capacity - 1);
    return &table->entries[at];
}

static void grow(struct table *table)
{
    struct table old = *table;

    table->capacity = MAX(2 * old.capacity, 16);
    table->entries = xcalloc(table->capacity, sizeof(*table->entries));
    for (size_t i = 0; i < old.capacity; i++)
        if (old.entries[i].value)
            *find(table, old.entries[i].key) = old.entries[i];
    free(old.entries);
}

void table_free(struct table *table)
{
    free(table->entries);
    *table = (struct table){ 0 };
}

void *table_get(const struct table *table, uint64_t key)
{
    return table->count > 0 ? find(table, key)->value : NULL;
}

void table_put(struct table *table, uint64_t key, void *value)
{
    struct table_entry *entry;

    if (4 * table->count >= 3 * table->capacity)
        grow(table);
    entry = find(table, key);
    table->count += !entry->value;
    *entry = (struct table_entry){ key, value };
}

void *table_remove(struct table *table, uint64_t key)
{
    void *value = table_get(table, key);
    size_t mask = table->capacity - 1, gap;

    if (!value)
        return NULL;
    gap = (size_t)(find(table, key) - table->entries);
    for (size_t at = (gap + 1) & mask; table->entries[at].value; at = (at + 1) & mask) {
        if (((at - home_of(table, table->entries[at].key)) & mask) >= ((at - gap) & mask)) {
            table->entries[gap] = table->entries[at];
            gap = at;
        }
    }
    table->entries[gap].value = NULL;
    table->count--;
    return value;
}

void *table_next(const struct table *table, size_t *position)
{
    while (*position < table->capacity) {
        void *value = table->entries[(*position)++].value;

        if (value)
            return value;
    }
    return NULL;
}

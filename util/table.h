/* A hash table from 64-bit keys to pointers that are not NULL. All zeros is an empty table. */
#pragma once

#include "util/base.h"

struct table {
    struct table_entry *entries;
    size_t count, capacity;
};

/* Frees the table's own memory, not the values. */
void table_free(struct table *table);
void *table_get(const struct table *table, uint64_t key);
void table_put(struct table *table, uint64_t key, void *value);

/* Returns the value that was removed, or NULL. */
void *table_remove(struct table *table, uint64_t key);

/* Starting from *position = 0, returns each value and then NULL. Change nothing meanwhile. */
void *table_next(const struct table *table, size_t *position);

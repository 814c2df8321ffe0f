#include "util/number_set.h"

#include "util/mem.h"

void number_set_add(struct number_set *set, uint64_t number)
{
    if (number_set_has(set, number))
        return;
    table_put(&set->members, number, set);
    set->items = xgrow(set->items, &set->capacity, set->count + 1, sizeof(*set->items));
    set->items[set->count++] = number;
}

bool number_set_has(const struct number_set *set, uint64_t number)
{
    return table_get(&set->members, number) != NULL;
}

void number_set_free(struct number_set *set)
{
    table_free(&set->members);
    free(set->items);
    *set = (struct number_set){ 0 };
}

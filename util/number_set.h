/* Numbers in the order in which they were first added. All zeros is an empty set. */
#pragma once

#include "util/table.h"

struct number_set {
    struct table members;
    uint64_t *items;
    size_t count, capacity;
};

void number_set_add(struct number_set *set, uint64_t number);
bool number_set_has(const struct number_set *set, uint64_t number);
void number_set_free(struct number_set *set);

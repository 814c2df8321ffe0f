/* What changes.c must know of the dump that is under way. */
#pragma once

#include "meta/internal.h"

enum objects_phase {
    OBJECTS_WAITING,
    OBJECTS_DUMPING,
    OBJECTS_DUMPED,
};

struct meta_dump {
    struct meta *meta;
    struct db view;
    uint64_t era;
    struct numbers next, published;
    bool has_all_births;
    enum objects_phase phase;
    struct table unstored; /* the objects that the tree refers to and that were not stored */
};

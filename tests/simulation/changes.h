/* The changes that a user can make, each to the model and to the volume. */
#pragma once

#include "tests/simulation/site.h"

struct change {
    struct site *site;
    struct files *files;
    const struct version *before;

    struct version *after; /* what success must leave */
    bool may_do_nothing;   /* even if it succeeds */
    bool ignores_quotas;
    bool duplicates; /* it stores the bytes of another file again */
    struct error err;
};

/* Tries one, and returns the volume's answer. */
int change_make(struct change *change);
int change_unlink(struct change *change, size_t path);

/* Sets the root's times, which makes any version differ from all before it. */
int change_touch(struct change *change);
int change_delete_snapshot(struct change *change, size_t snapshot);

/* A regular file; PATHS if there is none. */
size_t change_pick_file(const struct version *version);

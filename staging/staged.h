/* The staged files: their names, states and lifetimes. */
#pragma once

#include "staging/internal.h"

/* Adds a copy of `model` to the list. */
struct staged *staged_add(struct staging *staging, const struct staged *model);

/* These need the append lock. */
int staged_create(struct staging *staging, enum object_class class, struct staged **out,
                  struct error *err);
void staged_set_state(struct staging *staging, struct staged *object, enum staged_state state);
void staged_remove(struct staging *staging, struct staged *object);

/* The database no longer needs the file: removes it now, or after the next flush. */
void staged_retire(struct staging *staging, struct staged *object);

/* Retires one, or every, closed object that nothing refers to. */
void staged_drop_if_dead(struct staging *staging, struct staged *object);
void staged_drop_all_dead(struct staging *staging);

/* An object stays in memory, and its spool open, while it is held. A filter runs under the mutex.
 */
struct staged_set {
    struct staged **items;
    size_t count, capacity;
};

typedef bool staged_filter_fn(const struct staged *object);
struct staged_set staged_hold_all(struct staging *staging, staged_filter_fn *wanted);
void staged_release_all(struct staging *staging, struct staged_set *set);
void staged_release(struct staging *staging, struct staged *object);
int staged_spool(struct staging *staging, struct staged *object, struct spool **out,
                 struct error *err);

void uploads_wake(struct staging *staging);

/* Says why uploads fail, and delays the next; or, with NULL, that they work. */
void uploads_set_stalled(struct staging *staging, const struct error *why);

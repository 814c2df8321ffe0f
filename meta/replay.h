/* What replay.c, which reads the stream, shares with apply.c, which knows each record. */
#pragma once

#include "meta/internal.h"

struct meta_replay {
    struct meta *meta;
    bool whole;
    meta_changed_fn *changed;
    void *context;

    struct counters before;
    struct buffer input; /* the start of a record */
    uint64_t records;
    bool started;
    struct error error; /* the first; its code is 0 until then */
    struct db moves;    /* directories that were given a name, to look for loops from */
};

/* Returns false if the record is bad. */
bool db_record_apply(struct meta_replay *replay, uint8_t type, struct cursor *fields);

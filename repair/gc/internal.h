/* What the files of this folder share. */
#pragma once

#include "repair/gc/compact.h"
#include "util/lock.h"

struct collector {
    struct shared_state *shared;
    struct os *os;
    struct meta *meta;
    struct cluster *cluster;
    struct fence *fence;
    struct staging *staging;
    struct publisher *publisher;
    struct repairer *repairer;

    struct worker *_Atomic worker;
    struct worker *orphan_finder;
    struct job_lock turn;
    struct replacements waiting;  /* copies of compactions; concluded in the turn */
    atomic_bool postponed;        /* as the last compaction found */
    struct compaction background; /* these belong to the worker */
    int64_t compacted_ms, forgiven_ms;

    struct mutex mutex;
    bool settling;
    struct error failure; /* a code of 0 for none */
};

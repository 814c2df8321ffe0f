/* What the files of this folder share. */
#pragma once

#include "policy/throttle.h"
#include "repair/backlog.h"
#include "repair/replacement.h"
#include "repair/schedule.h"
#include "util/lock.h"

struct repairer {
    struct shared_state *shared;
    struct os *os;
    struct meta *meta;
    struct cluster *cluster;
    struct fence *fence;
    struct staging *staging;
    struct publisher *publisher;

    struct worker *_Atomic worker;
    struct backlog_plans plans;
    struct replacements moves;
    atomic_bool working, yielding;

    /* Held by the thread for one object, or by repairer_run() for all. Guards what follows. */
    struct mutex turn;
    atomic_uint runs; /* the thread stands back while there are any */
    struct deferrals deferrals, scrub_deferrals;
    uint64_t cluster_version;
    struct throttle throttle;
    int64_t next_scrub_ms;

    struct mutex failure_mutex;
    char failure[ERROR_MESSAGE_BYTES];
};

/* The parts of a volume that repair and garbage collection use. */
#pragma once

#include "state/shared.h"

struct repair_env {
    struct shared_state *shared;
    struct os *os;
    struct meta *meta;
    struct cluster *cluster;
    struct fence *fence;
    struct staging *staging;
    struct publisher *publisher;
};

/* The parts of an open volume, for the code that assembles them and for the commands that span
 * several. A part never sees this struct: it is given the earlier parts that it uses as it opens.
 *
 * Each part has an open function, which sends nothing and starts no thread, and a close function,
 * which accepts a part that was never opened. Start and stop govern its background threads;
 * without them, its calls do their work on the caller's thread. */
#pragma once

#include "state/shared.h"

struct volume {
    struct shared_state shared;

    struct config *config;
    struct cluster *cluster;
    struct fence *fence;
    struct staging *staging;
    struct publisher *publisher;
    struct collector *collector;
    struct follower *follower;
    struct repairer *repairer;
    struct files *files;
    struct snapshots *snapshots;
};

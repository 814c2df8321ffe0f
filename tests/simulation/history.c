#include "tests/simulation/history.h"

#include "tests/simulation/ending.h"
#include "tests/simulation/events/events.h"
#include "tests/simulation/world.h"
#include "util/hash.h"

#define HISTORY_MAX_US (3600 * SECOND_US)

static void direct(void *unused)
{
    int64_t length_us = 30 * SECOND_US + up_to_seconds(60);

    (void)unused;
    world_create();
    events_plan(length_us);
    scheduler_sleep_us(length_us);
    ending_run();
    tally->requests += world.network.requests;
    tally->digest = hash64(&world.network.digest, sizeof(world.network.digest), tally->digest);
    history_exit(EXIT_SUCCESS);
}

void history_run(uint64_t seed)
{
    scheduler_open(seed);
    scheduler_start(&world.events, "director", direct, NULL);
    network_open(&world.network);
    scheduler_sleep_us(HISTORY_MAX_US);
    if (verbosity > QUIET)
        scheduler_describe();
    violate(NOTHING_STALLS, "the history does not end");
}

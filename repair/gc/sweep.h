/* Deleting from the nodes the garbage that a settled commit has left behind. */
#pragma once

#include "repair/gc/collector.h"

struct sweep {
    struct collection *tally; /* added to */
    bool settling;            /* more garbage may go after settle_time */
    bool left_orphans;        /* a node that was down or refused keeps some fragments */
};

int sweep_garbage(struct collector *collector, struct sweep *sweep, struct job *job,
                  struct error *err);

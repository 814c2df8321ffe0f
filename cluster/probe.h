/* Asking the nodes whether they are there, and following the disks that have moved. */
#pragma once

#include "cluster/internal.h"

#define PROBE_RETRY_MS 100 /* after the first failure; it doubles */

enum probe_scope {
    PROBE_DUE,       /* the nodes whose turn it is */
    PROBE_ROUTINE,   /* all of them */
    PROBE_URGENT,    /* all, for somebody who waits: labels too, and no second chance */
    PROBE_LONG_WAIT, /* all, with as much time for those in trouble as for the rest */
};

int probe_nodes(struct cluster *cluster, enum probe_scope scope, const struct cancel *cancel);

/* Listing what the nodes hold, so that the record of missing fragments is the truth. */
#pragma once

#include "cluster/internal.h"

/* Lists the nodes that are up and await it. */
int survey_wanted(struct cluster *cluster, struct job *job);

/* The step of the thread that lists nodes, whose context is the cluster. */
int64_t lister_step(void *context, const struct cancel *stop);

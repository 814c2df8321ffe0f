/* Removing a volume from nodes. Only names that liquidfs itself gives are touched. */
#pragma once

#include "backend/transport.h"
#include "util/job.h"

struct node_directory {
    struct endpoint *endpoint;
    struct id id;
};

/* Removes these directories, or where others have put files there, what is ours in them. Reports
 * the first failure, but goes on unless a node hangs. */
int erase_directories(struct transport *transport, const struct node_directory *directories,
                      size_t count, struct job *job, struct error *err);

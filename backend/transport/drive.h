/* What a person needs to find the drive under a node, and pull it. */
#pragma once

#include "util/base.h"

/* Each is empty if it is not known. They may come from a node, and so be any text. */
struct drive {
    char host[65];  /* that machine's own name */
    char path[128]; /* where the filesystem is mounted there */
    char model[48], serial[48];
};

/* The drive under an open directory. A filesystem that spans several has no model or serial
 * number. It reads only what the kernel has in memory, so a dying drive does not hold it up. */
struct drive drive_of(int fd);

/* The files as a part of a volume; volume/parts.h has the rules for these calls. */
#pragma once

#include "state/shared.h"

struct cluster;
struct fence;
struct publisher;
struct staging;
struct follower;

struct files *files_open(struct shared_state *shared, struct cluster *cluster, struct fence *fence,
                         struct staging *staging, struct publisher *publisher,
                         struct follower *follower);
void files_close(struct files *files);
void files_start(struct files *files);
void files_stop(struct files *files);

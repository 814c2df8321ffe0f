/* What the commands that change the nodes have in common. */
#pragma once

#include <jansson.h>

#include "cluster/membership.h"
#include "volume/parts.h"
#include "volume/volume.h"

/* While one runs, no other changes which nodes and groups there are, or their roles and slots. */
struct command {
    struct volume *volume;
    struct cluster *cluster;
    struct job *job;
    char **lines; /* the request's "nodes" */
    size_t line_count;
    bool force, dry_run;
    struct peer *peers; /* as they were when it began */
    size_t peer_count;
    struct provision provision;
    struct buffer text; /* for the user */
};

typedef int command_fn(struct command *command, const json_t *request, struct error *err);

/* Runs `body` on a volume that may be changed and whose nodes have just been probed. */
int command_perform(struct volume *volume, command_fn *body, const json_t *request, json_t *reply,
                    struct job *job, struct error *err);

/* `name` is a node's number or its address. */
int command_find(const struct command *command, const char *name, const struct peer **out,
                 struct error *err);

/* NULL if there is none. Of several at one address, one in service before one that has retired. */
const struct peer *command_node_at(const struct command *command,
                                   const struct node_address *address);
const struct peer *peer_by_id(const struct peer *peers, size_t count, const struct id *id);

/* As provision_prepare(), but a dry run writes nothing. */
int command_prepare(struct command *command, struct error *err);

/* Where nodes share disks, more nodes can mean less safety: six new ones in empty mount points are
 * all on the root's disk. Unless it is forced, this refuses a group that survives fewer disks than
 * the present one. If the user `asks_for_less`, it refuses only one that survives none. */
int command_check_survival(const struct command *command, const struct proposal_forecast *forecast,
                           bool asks_for_less, struct error *err);

/* Puts into `text` a node's location, safe for a terminal. */
void put_location(struct buffer *text, const struct node_address *address);

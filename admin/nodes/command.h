/* What the commands that change the nodes have in common. */
#pragma once

#include <jansson.h>

#include "cluster/provision.h"
#include "volume/parts.h"
#include "volume/volume.h"

/* While one runs, no other changes which nodes and groups there are, or their roles and slots. */
struct command {
    struct volume *volume;
    struct cluster *cluster;
    struct job *job;
    char **lines; /* the request's "nodes" */
    size_t line_count;
    bool force;
    struct enlistment enlistment;
    struct buffer text; /* for the user */
};

typedef int command_fn(struct command *command, const json_t *request, struct error *err);

/* Runs `body` on a volume that may be changed and whose nodes have just been probed. */
int command_perform(struct volume *volume, command_fn *body, const json_t *request, json_t *reply,
                    struct job *job, struct error *err);

/* `name` is a node's number or its address. */
int command_find(struct command *command, const char *name, struct node **out, struct error *err);

/* Locked. The node whose address this is, if any; one in service before one that has retired. */
struct node *node_at_address(const struct cluster *cluster, const struct address *address);

/* Whether the line is the site's location and no more. The site then keeps its tags. */
bool line_is_bare(const char *line, const struct node_address *site);

/* Changing. The node whose disk the recruit is, as returns_take_back() gives it. */
struct node *command_take_back(struct command *command, const struct recruit *recruit,
                               const struct id *id);

/* Gives a node whose label is missing or damaged a new one. */
int command_relabel(struct command *command, struct node *node, struct error *err);

/* Ends a change, and keeps the recruits. */
int command_commit(struct command *command, struct error *err);

/* A copy that stays as it is. */
struct node command_view(struct command *command, const struct node *node);

/* Puts into `text` a node's location, safe for a terminal. */
void put_location(struct buffer *text, const struct node_address *site);

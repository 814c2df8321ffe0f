/* Turning addresses into nodes, for mkfs and the node commands: look first, then prepare, then
 * label. Until it is `kept`, all that was written can be undone. */
#pragma once

#include "cluster/cluster.h"

enum occupancy {
    OCCUPANCY_ABSENT,     /* its directory does not exist yet */
    OCCUPANCY_EMPTY,      /* of liquidfs's files, that is */
    OCCUPANCY_OURS,       /* it has a sound label of this volume */
    OCCUPANCY_VOLUME,     /* another volume's label */
    OCCUPANCY_REMAINS,    /* nodes' directories, but no label that can be read */
    OCCUPANCY_OTHER_FILE, /* a file with the label's name that is somebody else's */
};

/* An address that may become a node. */
struct candidate {
    const struct node_address *address;
    enum occupancy occupancy;
    struct id volume, node; /* as its label says */
    struct id *directories; /* that are named like a node's */
    size_t directory_count;
    struct node_facts facts;

    /* Set by the caller: */
    bool keeps_id;     /* it is the disk of `node`, and is taken back with what it holds */
    uint32_t replaces; /* a node's number, or 0 */

    struct id id; /* the new one */
    bool made_root, labelled;
    struct call *call; /* to it, among the provision's latest; or NULL */
};

/* Set the first two, and leave the rest zero. */
struct provision {
    struct cluster *cluster;
    struct job *job;
    struct candidate *candidates;
    size_t count;
    struct call *calls; /* at most one to each candidate */
    size_t call_count;
    struct endpoint **made_parents; /* the outermost first */
    size_t parent_count, parent_capacity;
    bool kept;
};

/* Looks at the places that these lines name, and fails if one cannot be reached. It writes nothing.
 */
int provision_inspect(struct provision *provision, char *const *lines, size_t count,
                      struct error *err);

bool candidate_has_directory(const struct candidate *candidate, const struct id *node);

/* Whether it has a sound label of this volume, and the directory that the label names. */
bool candidate_is_our_disk(const struct candidate *candidate);

/* Fails with -EEXIST if the place holds any of liquidfs's files; `remedy` ends the message. */
int candidate_check_empty(const struct candidate *candidate, const char *remedy, struct error *err);

/* Draws the ids and makes the directories. Fails if two addresses turn out to be one node. */
int provision_prepare(struct provision *provision, struct error *err);

/* For a dry run, in place of provision_prepare(): writes nothing, and takes the facts of a
 * directory that does not exist yet from the nearest above it. The ids are good for nothing else.
 */
int provision_pretend(struct provision *provision, struct error *err);

/* Erases what provision_inspect() found, and takes the facts anew. That cannot be undone. */
int provision_erase(struct provision *provision, struct error *err);
int provision_label(struct provision *provision, struct error *err);

/* Unless it was kept, removes all that was made on the nodes, whoever has written there since. */
void provision_end(struct provision *provision);

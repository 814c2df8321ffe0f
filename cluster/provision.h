/* Turning addresses into nodes, for mkfs and the node commands: look first, then prepare, then
 * label. Until enlist_keep(), all that was written can be taken back. */
#pragma once

#include "cluster/internal.h"

enum occupancy {
    OCCUPANCY_ABSENT,   /* its directory does not exist yet */
    OCCUPANCY_EMPTY,    /* of liquidfs's files, that is */
    OCCUPANCY_OURS,     /* it has a sound label of this volume */
    OCCUPANCY_VOLUME,   /* another volume's label */
    OCCUPANCY_REMAINS,  /* nodes' directories, but no label that can be read */
    OCCUPANCY_STRANGER, /* a file with the label's name that is somebody else's */
};

struct recruit {
    const struct node_address *site;
    enum occupancy occupancy;
    struct id volume, node; /* as its label says */
    struct id *directories; /* that are named like a node's */
    size_t directory_count;
    struct node_facts facts;

    bool passed_over; /* set by the caller: it needs no new id */
    struct id id;     /* the new one */
    bool made_root, labelled;
};

struct enlistment {
    struct cluster *cluster;
    struct job *job;
    struct recruit *recruits;
    size_t count;
    struct endpoint **made_parents; /* the outermost first */
    size_t parent_count, parent_capacity;
    bool kept;
};

/* Looks at the places that these lines name, and fails if one cannot be reached. It writes nothing.
 * Call enlist_end() even after a failure. */
int enlist_begin(struct enlistment *enlistment, struct cluster *cluster, char *const *lines,
                 size_t count, struct job *job, struct error *err);

bool recruit_has_directory(const struct recruit *recruit, const struct id *node);

/* Whether it has a sound label of this volume, and the directory that the label names. */
bool recruit_is_our_disk(const struct recruit *recruit);

/* Fails with -EEXIST if the place holds any of liquidfs's files; `remedy` ends the message. */
int recruit_check_empty(const struct recruit *recruit, const char *remedy, struct error *err);

/* Draws the ids and makes the directories. Fails if two addresses turn out to be one node. */
int enlist_prepare(struct enlistment *enlistment, struct error *err);

/* Erases what enlist_begin() found. That cannot be taken back. */
int enlist_erase(struct enlistment *enlistment, struct error *err);
int enlist_label(struct enlistment *enlistment, struct error *err);

/* Changing. Adds a labelled recruit to the cluster. */
struct node *enlist_node(struct enlistment *enlistment, const struct recruit *recruit,
                         enum node_role role);

static inline void enlist_keep(struct enlistment *enlistment)
{
    enlistment->kept = true;
}

/* Unless it was kept, removes all that was made on the nodes, whoever has written there since. */
void enlist_end(struct enlistment *enlistment);

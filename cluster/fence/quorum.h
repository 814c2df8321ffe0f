/* A quorum view: the heads, claims and rosters that a set of nodes lists, and requests to all of
 * those nodes at once. A node that fails one request gets no more. One thread uses a view. */
#pragma once

#include "cluster/fence/head.h"
#include "cluster/presence.h"

struct group_state;

struct quorum_node {
    uint32_t number; /* 0 if the cluster does not know it */
    struct id id;
    struct endpoint *endpoint;
    bool failed;
    bool durable;              /* known to have synced the last file that it was given */
    struct commit_file *files; /* highest first */
    size_t count, capacity;
    unsigned invalid_files;
};

struct quorum_view {
    struct shared_state *shared;
    struct cluster *cluster;
    const struct cancel *cancel;
    bool brief; /* nodes get a few seconds, and are not blamed for needing more */
    struct quorum_node *nodes;
    size_t count, capacity;
    size_t denials;       /* uploads that a node did not permit */
    char last_error[256]; /* the latest failure, with its node */
};

/* Over the nodes that are up; with `silent_too`, also those that have not answered lately. */
struct quorum_view quorum_open(struct shared_state *shared, struct cluster *cluster,
                               bool silent_too, const struct cancel *cancel);
void quorum_add(struct quorum_view *view, struct endpoint *endpoint, const struct id *id,
                uint32_t number);

/* Keeps only `count` of the nodes, chosen at random. */
void quorum_sample(struct quorum_view *view, size_t count);
void quorum_close(struct quorum_view *view);

void quorum_list(struct quorum_view *view);
bool quorum_node_shows(const struct quorum_node *node, const struct commit_file *file);

/* Fails the nodes whose last listing lacks a file that they have acknowledged. */
void quorum_require(struct quorum_view *view, const struct commit_file *file);

/* Whether more than half of the nodes that answered show it. */
bool quorum_mostly_shows(const struct quorum_view *view, const struct commit_file *file);

/* Steps `file` down to the next lower head that a node lists, or with `claims` head or claim.
 * Returns false at the end. */
bool quorum_next(const struct quorum_view *view, bool claims, struct commit_file *file);

/* The highest such file that is valid; all zeros if there is none. */
struct stamp quorum_highest_valid(struct quorum_view *view, bool claims);

/* Gets the body from any node that lists the file and has it whole. `body` may be NULL. */
int quorum_get(struct quorum_view *view, const struct commit_file *file, struct buffer *body,
               struct error *err);

/* Sends the file to the nodes that do not show it yet. */
void quorum_put(struct quorum_view *view, const struct commit_file *file,
                const struct buffer *body);

/* Reads the file from every node, and fails those that do not have it whole. */
void quorum_read_back(struct quorum_view *view, const struct commit_file *file);

/* Reads it too, and takes it off the listing of each node whose copy is damaged. */
void quorum_scrub(struct quorum_view *view, const struct commit_file *file);

/* Deletes the files that the callback picks. It is asked about each node's files, highest first. */
typedef bool quorum_select_fn(void *context, const struct quorum_node *node, size_t index);
void quorum_delete(struct quorum_view *view, quorum_select_fn *selects, void *context);

/* Asks the nodes for the fragments of the head's log. Returns whether the records know all of its
 * objects. */
bool quorum_ask_for_log(const struct quorum_view *view, const struct head *head,
                        struct presence_list *out);

/* The group's slots whose nodes have failed, or are not in the view. */
struct slots quorum_absent_slots(const struct quorum_view *view, const struct group_state *group);

/* Whether the nodes that have not failed and that pass the test are a majority of every wide
 * group. */
typedef bool quorum_test_fn(const struct quorum_node *node, const void *context);
bool quorum_majority(const struct quorum_view *view, quorum_test_fn *test, const void *context);

/* Whether the nodes that have not failed, or with `durable` have synced, are a majority of every
 * wide group. If not, -EHOSTUNREACH names the others. */
int quorum_check(const struct quorum_view *view, bool durable, struct error *err);

/* The number by which people know a commit. It is the head's sequence number, but two heads can
 * share that: the first release repeated them after a rollback, and a new writer cannot see a head
 * on absent nodes. The newest of those keeps the plain number, and each older one counts
 * COMMIT_NUMBER_REPEAT more. Old heads are deleted first, so no number shifts. */
#define COMMIT_NUMBER_REPEAT UINT64_C(1000000000)
uint64_t commit_number(const struct quorum_view *view, const struct stamp *head);

/* Returns false if no node lists a head with that number. */
bool commit_find(const struct quorum_view *view, uint64_t number, struct stamp *head);

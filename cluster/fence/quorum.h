/* The heads, claims and rosters that a set of nodes shows, and rounds of requests over that set.
 * A node that fails a round takes no part in the later ones. One thread uses a board. */
#pragma once

#include "cluster/fence/head.h"
#include "cluster/presence.h"

struct cluster;

struct site {
    uint32_t node; /* 0 if the cluster does not know it */
    struct id id;
    struct endpoint *endpoint;
    bool failed;
    bool durable;           /* known to have synced the last file that it was given */
    struct notice *notices; /* highest first */
    size_t count, capacity;
    unsigned forgeries;
};

struct board {
    struct cluster *cluster;
    const struct cancel *cancel;
    bool brief; /* nodes get a few seconds, and are not blamed for needing more */
    struct site *sites;
    size_t count, capacity;
    char trouble[256]; /* the latest failure, with its node */
};

/* Over the nodes that are up; with `silent_too`, also those that have not answered lately. */
struct board board_open(struct cluster *cluster, bool silent_too, const struct cancel *cancel);
void board_add(struct board *board, struct endpoint *endpoint, const struct id *id, uint32_t node);

/* Keeps only `count` of the nodes, chosen at random. */
void board_sample(struct board *board, size_t count);
void board_close(struct board *board);

void board_list(struct board *board);
bool site_shows(const struct site *site, const struct notice *notice);

/* Fails the nodes whose last listing lacks a file that they have acknowledged. */
void board_require(struct board *board, const struct notice *notice);

/* Whether more than half of the nodes that answered show it. */
bool board_mostly_shows(const struct board *board, const struct notice *notice);

/* The highest head, or with `claims` head or claim, below `ceiling` if that is not NULL. */
bool board_highest(const struct board *board, bool claims, const struct stamp *ceiling,
                   struct notice *out);

/* Appends the body, from any node that shows the file and has it whole. */
int board_get(struct board *board, const struct notice *notice, struct buffer *body,
              struct error *err);

/* Sends the file to the nodes that do not show it yet. */
void board_put(struct board *board, const struct notice *notice, const struct buffer *body);

/* Reads the file from every node, and fails those that do not have it whole. */
void board_verify(struct board *board, const struct notice *notice);

/* Deletes the files that `doomed` picks. It is asked about each node's files, highest first. */
typedef bool board_doom_fn(void *context, const struct site *site, size_t index);
void board_delete(struct board *board, board_doom_fn *doomed, void *context);

/* Asks the nodes for the fragments of the head's log. Returns whether the records know all of its
 * objects. */
bool board_ask_for_log(const struct board *board, const struct head *head,
                       struct presence_list *out);
int64_t board_timeout_ms(const struct board *board);

/* Whether the nodes that have not failed and that pass the test are a majority of every wide
 * group. */
typedef bool board_test_fn(const struct site *site, const void *context);
bool board_majority(const struct board *board, board_test_fn *test, const void *context);

/* Whether the nodes that have not failed, or with `durable` have synced, are a majority of every
 * wide group. If not, -EHOSTUNREACH names the others. */
int board_quorum(const struct board *board, bool durable, struct error *err);

/* The cluster in memory, for the files of this directory alone.
 *
 * (1) Memory is the truth, and the database follows it. Which nodes and groups there are, their
 *     roles and their slots change only under both `membership` and the mutex, so either lock
 *     suffices to read them. All else needs the mutex.
 * (2) Addresses and nodes are freed only with the cluster, so a pointer to one stays valid. A group
 *     stays while a placement points to it.
 * (3) Several probes may run at once. A failure never overrides a later success.
 *
 * Locks are taken in this order: `commands`, `membership`, the database's, the mutex. A function
 * that does not say which it requires takes them itself. */
#pragma once

#include "cluster/label.h"
#include "cluster/roster.h"
#include "policy/estimator.h"
#include "policy/timer.h"
#include "util/lock.h"
#include "util/table.h"
#include "util/worker.h"

#define HEAD_NAME_MAX 128
#define IO_TEST_NAME "trial"
#define REFUSED_OBJECTS 8

enum io_direction {
    IO_READ = 1 << 0,
    IO_WRITE = 1 << 1,
};

/* The I/O tests that a node must pass. See cluster/iotest.h. */
struct io_test {
    unsigned pending;             /* a set of enum io_direction */
    char path[FRAGMENT_PATH_MAX]; /* the fragment to read */
    uint64_t bytes;
    int64_t due_ms, backoff_ms;
};

/* Some of the objects whose fragments a node has refused to serve. */
struct refused_reads {
    uint64_t objects[REFUSED_OBJECTS];
    size_t count;
    enum refusal cause; /* REFUSAL_NONE while it may be a hiccup */
    char reason[REASON_BYTES];
};

/* Whether a node's trouble has outlasted lost_after. */
enum node_loss {
    LOSS_NONE,
    LOSS_UNCOUNTED, /* it held no slot then, so the history of failures leaves it out */
    LOSS_COUNTED,
};

/* What load alone could explain makes no node suspect, but reads avoid it until the next probe. */
enum node_doubt {
    DOUBT_NONE,
    DOUBT_RAISED,
    DOUBT_OVERDUE, /* it has let one probe time out, and gets no second chance */
};

enum node_speed {
    SPEED_NORMAL,
    SPEED_TOO_SLOW, /* for certain: it is in trouble until it passes its I/O tests */
};

enum node_identity {
    IDENTITY_UNCONFIRMED, /* the next probe reads its label */
    IDENTITY_CONFIRMED,   /* its label was read, and nothing has gone wrong since */
};

/* What the last probe that failed found of it. */
enum node_remains {
    REMAINS_NONE,
    REMAINS_DIRECTORY, /* but no sound label */
};

/* Which key file its label is for. See cluster/relabel.h. */
enum label_key {
    LABEL_CURRENT,
    LABEL_OUTDATED, /* or it may be */
};

enum address_origin {
    ORIGIN_ROSTER,
    ORIGIN_GIVEN, /* on this machine, which outranks a roster */
};

/* Whether the commit on the nodes may need it though the slots no longer do. */
enum node_release {
    RELEASE_NONE,
    RELEASE_UNSETTLED, /* no commit that does without it has settled yet */
};

struct node {
    uint32_t number;
    struct id id;
    enum node_role role;
    const struct node_address *address;
    enum address_origin origin;
    bool dirty; /* the database lags */

    enum node_trouble trouble;
    enum node_loss loss;
    enum node_doubt doubt;
    enum node_speed speed;
    enum node_identity identity;
    enum node_remains remains;
    enum label_key label;
    int64_t labelled_ms;        /* when it was last sent a label */
    char reason[REASON_BYTES];  /* for the trouble, or else for refusing writes */
    enum refusal write_refusal; /* new fragments avoid it until it passes an I/O test */
    struct refused_reads refused;
    struct node_timer timer;
    int64_t troubled_ms, heard_ms; /* when the trouble began, and when it last did well */
    int64_t probe_due_ms;          /* NO_DEADLINE leaves it to the next full round */
    uint32_t retries;
    struct io_test test;
    int64_t latency_us;
    uint64_t errors, bad_symbols;

    char head[HEAD_NAME_MAX];
    uint32_t listings_wanted, listings_done; /* it is to be listed while they differ */
    int64_t listed_ms;                       /* in volume time */
    int64_t listing_due_ms;
    uint64_t newly_lost;

    enum node_release release;
    int64_t released_ms; /* the volume time from which the slots have done without it */

    enum disk_use disk_use;
    uint64_t domain_disk; /* facts.disk, when the address's domain was last looked up */
    struct node_facts facts;
    uint64_t measured_bytes; /* what the records said that it held when `facts` were taken */
    struct node *next_forgotten;
};

/* See cluster/holders.h. */
struct old_holder {
    struct node *node;
    uint64_t newest_object; /* that it may have a fragment of; UINT64_MAX until it is listed */
    struct old_holder *next;
};

struct slot {
    struct node *node;
    struct old_holder *old_holders; /* the most recent first */
    bool needs_old_holders;
    uint64_t since; /* the cluster's version when `node` took it */
};

struct group {
    uint32_t number;
    enum object_class class;
    bool current, dirty;
    struct code code;
    struct slots emptied;          /* have a new node, and the database does not know that yet */
    _Atomic uint32_t placements;   /* that point to it; it rises only under `membership` */
    uint64_t largest_object_bytes; /* of an old group, or 0 if unknown; requires `membership` */
    struct slot slots[];
};

/* It has a label of this volume, but is not in the cluster. See cluster/discovery.h. */
struct unknown_disk {
    struct id id;
    const struct node_address *address;
};

/* See cluster/relabel.h. */
struct labels {
    struct wrapped_key_bytes key, other_key;
    bool defers;
    _Atomic uint64_t key_version;     /* rises with each new `key` */
    _Atomic uint64_t claimed_version; /* the last for which the nodes took a claim */
};

struct cluster {
    struct shared_state *shared;
    struct os *os;
    struct meta *meta;

    struct job_lock commands;
    struct mutex membership, mutex;
    struct cond probed; /* a round of probes or I/O tests has ended */
    struct worker *prober, *tester, *lister;

    struct roster_header header;
    struct labels labels;
    struct node **nodes; /* in the order of their numbers, like the groups */
    struct group **groups;
    size_t node_count, node_capacity, group_count, group_capacity;
    struct node_address *addresses;
    struct node *forgotten;
    struct unknown_disk *unknown;
    size_t unknown_count, unknown_capacity;

    _Atomic uint64_t version;
    uint64_t announced_version;
    bool roster_changed;  /* since the publisher was last told */
    struct buffer roster; /* empty when out of date */

    int64_t history_since_ms, failures_ms[ESTIMATOR_HISTORY];
    size_t failure_count;
    bool notes_dirty;

    int64_t round_ms;   /* when every node was last probed; 0 for never */
    uint32_t answering; /* in that round */
    _Atomic uint64_t rounds;
    _Atomic uint64_t deletions; /* odd while some are under way */
    _Atomic uint64_t spot_object;
    uint64_t spot_round;
    int64_t retry_due_ms; /* of the fragments that were refused */
    uint32_t next_narrow;
    bool regrouped; /* the prober's own */

    /* The last answer of cluster_space(), and what it stood on. Requires `membership`. */
    struct space space;
    struct meta_totals space_totals;
    uint64_t space_version, space_round;
};

static inline void cluster_lock(struct cluster *cluster)
{
    mutex_lock(&cluster->mutex);
}

static inline void cluster_unlock(struct cluster *cluster)
{
    mutex_unlock(&cluster->mutex);
}

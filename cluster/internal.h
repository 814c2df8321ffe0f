/* What the files of this directory share.
 *
 * (1) Memory is the truth, and the database follows it. Which nodes and groups there are, their
 *     roles and their slots change only under both meta_lock() and the mutex, so either suffices
 *     to read them. All else needs the mutex.
 * (2) Sites and nodes are freed only with the cluster, so a pointer to one stays valid. A group
 *     stays while a placement points to it.
 * (3) Several probes may run at once. A failure never overrides a later success.
 *
 * Locks are taken in this order: `commands`, the database, `mutex`. A function marked "locked"
 * needs the mutex, and one marked "changing" must be called between change_begin() and
 * change_end(). */
#pragma once

#include "cluster/roster.h"
#include "policy/estimator.h"
#include "policy/timer.h"
#include "util/lock.h"
#include "util/table.h"
#include "util/worker.h"

#define HEAD_NAME_MAX 128
#define TRIAL_NAME "trial"
#define REFUSED_OBJECTS 8

/* An address, and what follows from it. Immutable. */
struct node_address {
    struct address address;
    char *line; /* with every tag */
    char *domain;
    struct endpoint *endpoint;
    struct node_address *next;
};

/* How a node that let a transfer down must prove itself. */
struct trial {
    bool read, write;
    bool slow; /* it was too slow for certain, and counts as in trouble until it passes */
    char path[FRAGMENT_PATH_MAX]; /* the fragment to read */
    uint64_t bytes;
    int64_t due_ms, backoff_ms;
};

/* What a node shared its filesystem with, when it was last up. */
struct housing {
    bool known;
    bool apart; /* from the root filesystem and VOLUME's */
    bool alone; /* and from every other node's too */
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

struct node {
    uint32_t number;
    struct id id;
    enum node_role role;
    const struct node_address *site;
    bool pinned;    /* its address was given here, and outranks a roster's */
    bool forgotten; /* it has left the cluster */
    bool dirty;     /* the database lags */

    enum node_trouble trouble;
    enum node_loss loss;
    enum node_doubt doubt;
    bool identified;     /* its label was read, and nothing has happened since to question that */
    bool unlabelled;     /* the last probe that failed found its directory, but no sound label */
    bool label_stale;    /* it has another wrapped key than ours, or may have */
    int64_t labelled_ms; /* when it was last sent a label */
    char reason[REASON_BYTES];  /* for the trouble, or else for refusing writes */
    enum refusal write_refusal; /* new fragments avoid it until it passes a trial */
    struct refused_reads refused;
    struct node_timer timer;
    int64_t troubled_ms, heard_ms; /* when the trouble began, and when it last did well */
    int64_t probe_due_ms;          /* NO_DEADLINE leaves it to the next full round */
    uint32_t retries;
    struct trial trial;
    int64_t latency_us;
    uint64_t errors, bad_symbols;

    char head[HEAD_NAME_MAX];
    uint32_t listings_wanted, listings_done; /* it is to be listed while they differ */
    int64_t listed_ms;                       /* in volume time */
    int64_t listing_due_ms;
    uint64_t newly_lost;

    bool unsettled;      /* no commit that does without it has settled yet */
    int64_t released_ms; /* the volume time from which the slots have done without it */

    struct housing housing;
    uint64_t domain_disk; /* facts.disk, when the site's domain was last looked up */
    struct node_facts facts;
    uint64_t measured_bytes; /* what the records said that it held when `facts` were taken */
    struct node *next_forgotten;
};

/* See cluster/holders.h. */
struct former {
    struct node *node;
    uint64_t newest_object; /* that it may have a fragment of; UINT64_MAX until it is listed */
    struct former *next;
};

struct slot {
    struct node *node;
    struct former *formers; /* the most recent first */
    bool needs_formers;
    uint64_t since; /* the cluster's version when `node` took it */
    bool emptied;   /* the database does not know that yet */
};

struct group {
    uint32_t number;
    enum object_class class;
    bool current, dirty;
    struct code code;
    _Atomic uint32_t placements; /* that point to it; it rises only under meta_lock() */
    struct slot slots[];
};

/* It has a label of this volume, but is not in the cluster. See cluster/discovery.h. */
struct unknown_disk {
    struct id id;
    const struct node_address *site;
};

/* The volume key, wrapped by some key file. Empty on a plain volume. */
struct wrapping {
    uint8_t data[WRAPPED_KEY_MAX_BYTES];
    size_t bytes;
};

/* See cluster/relabel.h. */
struct labels {
    struct wrapping key, other_key;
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
    struct cond probed; /* a round or a trial has ended */
    struct worker *prober, *examiner, *lister;

    struct roster_header header;
    struct labels labels;
    struct node **nodes; /* in the order of their numbers, like the groups */
    struct group **groups;
    size_t node_count, node_capacity, group_count, group_capacity;
    struct node_address *sites;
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
    _Atomic uint64_t spot_object;
    uint64_t spot_round;
    int64_t retry_due_ms; /* of the fragments that were refused */
    uint32_t next_narrow;
    bool regrouped; /* the prober's own */

    /* The last answer of cluster_space(), and what it stood on. Under meta_lock(). */
    struct space space;
    struct meta_totals space_totals;
    uint64_t space_version, space_round;
};

/* cluster.c */

void cluster_lock(struct cluster *cluster);
void cluster_unlock(struct cluster *cluster);

/* Not locked. */
int site_new(struct cluster *cluster, const char *line, const struct node_address **out,
             struct error *err);

/* Locked, or under meta_lock(). NULL if there is none. */
struct node *node_by_number(const struct cluster *cluster, uint32_t number);
struct node *node_by_id(const struct cluster *cluster, const struct id *id);
struct group *group_by_number(const struct cluster *cluster, uint32_t number);
struct group *wide_group(const struct cluster *cluster);

/* Changing. */
struct node *node_add(struct cluster *cluster, uint32_t number, const struct id *id,
                      enum node_role role, const struct node_address *site);
struct group *group_add(struct cluster *cluster, uint32_t number, enum object_class class,
                        const struct code *code);

/* Locked. */
void node_move(struct cluster *cluster, struct node *node, const struct node_address *site);
void roster_touch(struct cluster *cluster);

/* Locked. Fills in each slot's domain, and returns how many there are. */
uint32_t group_domains(const struct group *group, uint32_t *domains);

/* Locked. Nodes are on one disk if they share a filesystem or a device. It has the index of the
 * first of them. The caller frees a group's. */
void nodes_number_disks(struct node *const *nodes, uint32_t count, uint32_t *disks);
uint32_t *group_disks(const struct group *group);

/* Locked, or under meta_lock(). The nodes that hold a slot or that one needs, keyed by number. */
struct table nodes_needed(const struct cluster *cluster);

static inline void node_raise_doubt(struct node *node)
{
    if (node->doubt == DOUBT_NONE)
        node->doubt = DOUBT_RAISED;
}

static inline bool node_holds_slots(const struct node *node)
{
    return node->role == ROLE_MEMBER || node->role == ROLE_LEAVING;
}

static inline bool node_lacks_only_label(const struct node *node)
{
    return node->unlabelled && (node->trouble == TROUBLE_BLANK || node->trouble == TROUBLE_FOREIGN);
}

static inline bool node_awaits_listing(const struct node *node)
{
    return node->listings_wanted != node->listings_done;
}

/* records.c */

int records_load(struct cluster *cluster, struct error *err);

/* Not locked. Writes what is dirty, and wakes those who care about what has changed. */
int records_save(struct cluster *cluster);

/* Locked, or under meta_lock(). The caller frees the slots. */
struct meta_group group_record(const struct group *group);

/* Take both locks; and release them, saving in between. */
void change_begin(struct cluster *cluster);
int change_end(struct cluster *cluster);

/* Under meta_lock() alone. Dropping gives -EBUSY while the group is in use. */
int group_drop(struct cluster *cluster, struct group *group);
int node_forget(struct cluster *cluster, struct node *node);

/* Locked. That many nodes were found to have failed since the last one did. */
void history_add(struct cluster *cluster, uint32_t failures);

/* health.c: all locked. */

enum node_condition node_condition(const struct node *node);
bool node_is_gone(const struct node *node);

/* What is most wrong with it, in words; empty if nothing. */
const char *node_reason(const struct node *node);
const char *trouble_name(enum node_trouble trouble);

/* With TROUBLE_NONE, the node has shown that it is there. */
void health_set(struct cluster *cluster, struct node *node, enum node_trouble trouble,
                const char *reason);

/* Has the node probed at once, label and all. */
void health_question(struct cluster *cluster, struct node *node);
void health_want_listing(struct cluster *cluster, struct node *node);
void health_note_latency(struct node *node, int64_t latency_us);

/* It was left behind: in reading that fragment, or with a NULL `path` in writing. */
void health_lagged(struct cluster *cluster, struct node *node, const char *path, uint64_t bytes);
void health_cannot_write(struct cluster *cluster, struct node *node, enum refusal cause,
                         const char *reason);

/* Why it takes no writes, by what its disk says or else by what a write has met. */
enum refusal node_write_refusal(const struct node *node);

bool health_transfers_under_way(const struct cluster *cluster);

/* After a probe of every node. */
void health_run_timers(struct cluster *cluster, int64_t now_ms);

/* The silence, from that probe on, after which the next node would be lost. */
int64_t health_next_loss_ms(const struct cluster *cluster);

/* refusals.c */

/* Locked. The node answered a request for its fragment of that object with an error. */
void refusals_note(struct cluster *cluster, struct node *node, uint64_t object, enum refusal cause,
                   const char *reason);

/* Locked. The node is back from an outage, which may have been all that was wrong. */
void refusals_reconsider(struct cluster *cluster, struct node *node);

/* Not locked. Asks for those fragments again if that is due. Returns when to call next. */
int64_t refusals_step(struct cluster *cluster, const struct cancel *cancel);

/* The threads, and their work for those who cannot wait. None is locked. */

int64_t prober_step(void *context, const struct cancel *stop);
int64_t examiner_step(void *context, const struct cancel *stop);
int64_t lister_step(void *context, const struct cancel *stop);

enum probe_scope {
    PROBE_DUE,     /* the nodes whose turn it is */
    PROBE_ROUTINE, /* all of them */
    PROBE_URGENT,  /* all, for somebody who waits: labels too, and no second chance */
    PROBE_PATIENT, /* all, with as much time for those in trouble as for the rest */
};

int probe_nodes(struct cluster *cluster, enum probe_scope scope, const struct cancel *cancel);

/* Lists the nodes that are up and await it. */
int survey_wanted(struct cluster *cluster, struct job *job);

/* Runs the trials that are due, or `all`. Returns when the next is due. */
int64_t trials_run(struct cluster *cluster, bool all, const struct cancel *cancel);

/* relabel.c */

int labels_load(struct cluster *cluster);

/* Locked. The node showed its own, authentic label, when asked at that time. */
void labels_compare(struct cluster *cluster, struct node *node, const struct buffer *label,
                    int64_t asked_ms);

/* With `commands` held. Sends their labels to these nodes; or, after a claim, to those that have an
 * outdated one. A node that does not take it is left with `label_stale`. Without `wait`, a commit
 * that is under way gives -EBUSY. */
int labels_send(struct cluster *cluster, struct node *const *nodes, size_t count,
                const struct cancel *cancel);
void labels_renew(struct cluster *cluster, const struct cancel *cancel);

/* placement.c */

/* Locked. Whether enough of its nodes can take a fragment; fails like cluster_place_new(). */
int group_check_writable(const struct group *group, bool tries_full, struct error *err);

/* groups.c */

/* Locked, or under meta_lock(). The node of each slot; to be freed. */
struct node **group_nodes(const struct group *group);

/* Changing. */
void node_set_role(struct cluster *cluster, struct node *node, enum node_role role);
void group_set_current(struct cluster *cluster, struct group *group, bool current);

/* Changing. `heir` takes the slots and the role of `node`, which retires. Unless it is `readable`,
 * it is not kept as a source. */
void slots_hand_over(struct cluster *cluster, struct node *node, struct node *heir, bool readable);

/* Changing. Makes a group of these nodes the wide one, and gives every node its role. */
void groups_set_wide(struct cluster *cluster, const struct code *code, struct node *const *nodes);

/* With `commands` held. */
int groups_set_narrow(struct cluster *cluster, struct error *err);
int groups_tidy(struct cluster *cluster);

/* Not locked. A mount's options may have turned size classes on or off. */
void groups_follow_setting(struct cluster *cluster);

/* space.c */

/* Under meta_lock() alone. What each of cluster->nodes holds by the records; to be freed. */
uint64_t *space_held(struct cluster *cluster);

/* Not locked. The bytes of objects that are stored; and the room that would be left, or lack, once
 * they had all moved to a group of these nodes, which need not be in the cluster yet. */
struct space_forecast {
    uint64_t stored_bytes, objects;
    int64_t free_bytes;
    const char *tightest; /* the location of the node with the least room; NULL if none can tell */
};

struct space_forecast space_forecast(struct cluster *cluster, const struct code *code,
                                     struct node *const *nodes);

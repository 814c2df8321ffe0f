/* The nodes: who they are, how they are, and which slots they hold.
 *
 * A node holds its label, and everything else under a directory named by its id: heads, claims and
 * rosters there, and fragments one level below. A thread probes every node, follows labels that
 * have moved, runs the timer from suspect to lost, gives a lost node's slots to a spare, and lists
 * the nodes that may have lost something.
 *
 * Locking: any thread may call. The cluster's lock is taken last and never held across I/O. Calls
 * that may ask the nodes or change the groups must not be made under the membership lock, and no
 * call may be made from a visitor of meta/. */
#pragma once

#include "policy/layout.h"
#include "policy/sharing.h"
#include "state/shared.h"

struct cluster;

int cluster_open(struct shared_state *shared, struct cluster **out, struct error *err);
void cluster_start(struct cluster *cluster);
void cluster_stop(struct cluster *cluster); /* saves the nodes' health, started or not */
void cluster_close(struct cluster *cluster);

/* Probes every node now and waits, briefly if a few are frozen. Until the first probe has ended,
 * nodes are taken to be as they last were. */
int cluster_probe(struct cluster *cluster, const struct cancel *cancel);

/* Probes, then gives each node that has failed a transfer two I/O tests. */
int cluster_test_io(struct cluster *cluster, const struct cancel *cancel);

/* Asks the nodes again for fragments that they have refused to serve. A probe does so too. */
void cluster_retry_refused(struct cluster *cluster, const struct cancel *cancel);

/* Probes, then lists the nodes that are up (with `all` false, only those that may have lost
 * something) and corrects the record of what they hold. With `collect`, orphans become garbage. */
struct survey {
    uint32_t listed, failed; /* nodes */
    struct listing_result found;
};

int cluster_survey(struct cluster *cluster, bool all, bool collect, struct survey *out,
                   struct job *job, struct error *err);

/* Keeps the nodes and groups, their roles and their slots as they are. Its holder may take it
 * again, and must make no request to a node. */
void cluster_lock_membership(struct cluster *cluster);
void cluster_unlock_membership(struct cluster *cluster);

/* Changes whenever a node's condition, a slot or a group does. */
uint64_t cluster_version(struct cluster *cluster);

/* These values are stored. */
enum node_role {
    ROLE_MEMBER = 0,
    ROLE_SPARE = 1,
    ROLE_LEAVING = 2, /* only in groups that are being emptied */
    ROLE_RETIRED = 3, /* in no slot, but what it holds can still be read */
};

enum node_condition {
    CONDITION_UP,
    CONDITION_SUSPECT,
    CONDITION_LOST,
};

enum node_trouble {
    TROUBLE_NONE,
    TROUBLE_SILENT,
    TROUBLE_SLOW,
    TROUBLE_REFUSING,
    TROUBLE_BLANK,   /* it answers, but has no label or no directory */
    TROUBLE_FOREIGN, /* it shows another volume's label, another node's, or a damaged one */
};

/* An address, and what follows from it. Immutable, and lasts as long as the volume is open. */
struct node_address {
    struct address parsed;
    const char *location; /* parsed.location */
    char *line;           /* with every tag */
    char *domain;
    struct endpoint *endpoint;
    struct node_address *next;
};

/* A node at one instant. */
struct peer {
    uint32_t number;
    struct id id;
    const struct node_address *address; /* where it is now; the next three are its fields */
    struct endpoint *endpoint;
    const char *location, *domain;
    enum node_role role;
    enum node_condition condition;
    enum node_trouble trouble;
    enum refusal read_refusal, write_refusal; /* of a node that is up */
    char reason[REASON_BYTES]; /* for the trouble, or else for the first of those, in words */
    bool lacks_only_label;     /* it is blank or foreign, but its directory is there */
    bool needed;               /* it holds a slot, or a slot or the commit on the nodes needs it */
    struct node_facts facts;
    int64_t silent_ms, latency_us;
    uint64_t errors, bad_symbols;
    uint64_t newly_lost; /* fragments that its latest listing found absent or of the wrong size */
};

const char *trouble_name(enum node_trouble trouble);

/* A copy of every node's state, in the order of their numbers. The caller frees it. */
struct peer *cluster_peers(struct cluster *cluster, size_t *count);

/* Looks a node up in such a copy; NULL if it has left. */
const struct peer *cluster_find_peer(const struct peer *peers, size_t count, uint32_t number);

/* What a node shared its filesystem with, when it was last up. */
enum disk_use {
    DISK_UNKNOWN,
    DISK_SYSTEM, /* the root filesystem or VOLUME */
    DISK_SHARED, /* only other nodes */
    DISK_OWN,
};

/* That of the node; or that of most nodes, if `number` is 0 or the node has never been seen. */
enum disk_use cluster_disk_use(struct cluster *cluster, uint32_t number);

/* "the root filesystem" or "the filesystem of VOLUME", if the facts show that; otherwise NULL. */
const char *cluster_system_disk_name(const struct cluster *cluster, const struct node_facts *facts);

/* Sets the node's counts of errors and bad data to zero. They are saved like its health. */
void cluster_clear_errors(struct cluster *cluster, uint32_t number);

/* How a call to a node went, for those who make their own. */
void cluster_report(struct cluster *cluster, uint32_t number, const struct call *call);

/* The node has acknowledged this file in its directory. If a probe finds that it no longer has
 * it, the node has gone back in time and is listed. */
void cluster_expect_head(struct cluster *cluster, uint32_t number, const char *name);

/* A placement group at one instant. */
struct group_state {
    uint32_t number;
    enum object_class class;
    bool current;
    bool may_stay; /* it is not current, but see group_may_stay() */
    struct code code;
    struct slots down;        /* whose node is not up */
    struct slots gone;        /* of those: lost, blank or foreign */
    struct slots given_up;    /* of those: with no sign that its fragments are still there */
    struct slots lost;        /* of the gone: lost */
    struct slots full;        /* up, but takes no writes */
    struct slots unreadable;  /* up, but refuses to serve some fragments */
    struct slots failing;     /* unreadable, or refuses writes for a cause other than room */
    struct slots backed;      /* with an old holder that is up, and may have the fragment */
    uint64_t *backed_until;   /* by slot in `backed`: the highest object id for which that holds */
    uint32_t *nodes;          /* by slot */
    uint32_t *domains;        /* by slot: equal for slots of one failure domain, and below n */
    uint32_t *disks;          /* the same for disks; a node whose disk is unknown has its own */
    uint32_t *units;          /* what failures are counted in: disks, or if one is fatal nodes */
    struct sharing sharing;   /* of the disks */
    struct sharing counted;   /* of the units */
    struct slots first_slots; /* one of each node */
    uint32_t node_count, domain_count;
    uint32_t
        largest_domain; /* the most slots, up to r, in a domain of several nodes, not all lost */
};

/* A copy of every group, in the order of their numbers; the first current CLASS_DATA one has the
 * code of new objects. */
struct group_state *cluster_groups(struct cluster *cluster, size_t *count);
void cluster_groups_free(struct group_state *groups, size_t count);

/* Looks a group up in such a copy; NULL if it has been dropped. */
const struct group_state *cluster_find_group(const struct group_state *groups, size_t count,
                                             uint64_t number);

/* The code of new objects. All zeros while there is no group. */
struct code cluster_code(struct cluster *cluster);

/* What the user has asked the volume to survive. */
struct survive cluster_survive(struct cluster *cluster);

/* A member that is up, and whose whole disk is smaller than the layout counts on for its slots.
 * Other files on the disk play no part. */
struct small_member {
    uint32_t number; /* 0 if there is none */
    uint64_t needed_bytes;
};

struct small_member cluster_small_member(struct cluster *cluster);

/* The volume times at which nodes failed, oldest first; returns how many, at most `capacity`. */
size_t cluster_failures(struct cluster *cluster, int64_t *times_ms, size_t capacity);

/* Where a stored object's fragments are. What the placement is told goes to the nodes' health, and
 * to the database if a fragment is absent or corrupt. Cheap enough for every small read. */
int cluster_place(struct cluster *cluster, const struct meta_object *object, struct placement **out,
                  struct error *err);

/* A current group for a new object, with the fewest fragments that make it count as stored. If
 * too few nodes are up even after a probe, gives -EHOSTUNREACH, or -ENOSPC if they are full, and
 * names them. */
int cluster_place_new(struct cluster *cluster, enum object_class class, struct placement **out,
                      uint32_t *group, uint32_t *min_fragments, struct error *err);

/* Call it under cluster_lock_membership(), and record the result before unlocking. Takes out of
 * `written` the slots whose node has changed since the placement was made, and puts all but
 * `written` in `missing`. For a new object, fails like cluster_place_new() if that is too few to
 * count. */
int cluster_confirm(struct placement *placement, struct slots *written, struct slots *missing,
                    struct error *err);
void cluster_unplace(struct placement *placement);

/* Room for objects, in their own bytes. Makes no request. */
struct space {
    uint64_t total_bytes; /* without what others' files take */
    uint64_t free_bytes;  /* once every object is in a current group, and the garbage gone */
    uint64_t room_bytes;  /* for new objects and copies, as things lie now */
    bool known;           /* false if no node can tell; the figures are then generous */

    /* Of the objects in old groups. */
    uint32_t group_to_move; /* whose move would add most to the room; 0 if none would */
    uint64_t largest_move_bytes;
    bool repairs_fit; /* their missing fragments could all be rebuilt where they are */
};

struct space cluster_space(struct cluster *cluster);

/* Call it before fragments are deleted, and again once the records know of that. One at a time. */
void cluster_note_deleting(struct cluster *cluster);

/* In between: a node that keeps deleted files was told to delete so much, and has no more room for
 * it. */
void cluster_note_kept(struct cluster *cluster, uint32_t number, uint64_t bytes);

/* Whether any node in use keeps deleted files. `bytes` is what those take of their disks. */
bool cluster_keeps_deleted(struct cluster *cluster, uint64_t *bytes);

/* The bytes of objects that are stored; and the room that would be left, or lack, once they had all
 * moved to a new wide group. */
struct space_forecast {
    uint64_t stored_bytes, total_bytes;
    int64_t free_bytes;
    const char *tightest; /* the location of the node with the least room; NULL if none can tell */
};

/* The roster: the groups, and the nodes' ids, roles and addresses, as they go to the nodes. Equal
 * rosters give equal bytes. */
void cluster_roster(struct cluster *cluster, struct buffer *out);

/* Takes the nodes and groups of a roster, for recovery and followers. A node that is found at one
 * of the `given` addresses, which may be NULL, keeps that address. */
int cluster_adopt(struct cluster *cluster, const struct buffer *roster,
                  const struct address_list *given, struct error *err);

/* The label at this address names that node. If the cluster has no such node, the disk is read all
 * the same, and a writer keeps it as a retired node. */
void cluster_offer_disk(struct cluster *cluster, const struct id *id, const struct address *given);

/* Whether some node can be unplugged as soon as a commit has settled. */
bool cluster_awaits_settling(struct cluster *cluster);

/* A commit whose roster has this hash128() has settled, and so has all that was uploaded before
 * that volume time. */
void cluster_note_settled(struct cluster *cluster, const uint8_t roster_hash[16],
                          int64_t settled_until_ms);

/* Finds out, from their labels, which volume the nodes hold: fills in the id and the wrapped key
 * that seed->key_file opens. `nodes` receives an id for each address, or none. */
int cluster_identify(struct os *os, const struct address_list *addresses,
                     const struct transport_options *options, struct volume_seed *seed,
                     struct id *nodes, struct error *err);

/* Brings the groups in line with the settings size_classes and medium. */
int cluster_regroup(struct cluster *cluster, struct error *err);

/* Drops the groups that are empty, retires the nodes that only they needed, and gives spares the
 * slots of lost nodes. The thread does it too. */
int cluster_tidy(struct cluster *cluster, struct error *err);

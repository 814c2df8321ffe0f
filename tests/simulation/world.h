/* All that one history plays on: nodes, machines, and what is known to have gone wrong. */
#pragma once

#include "tests/simulation/bays.h"
#include "tests/simulation/chance.h"
#include "tests/simulation/invariants.h"
#include "tests/simulation/record.h"
#include "tests/simulation/site.h"

#define SITES 16

extern struct world {
    struct network network;
    struct bays bays;
    size_t hosts, first_nodes;

    struct site sites[SITES];
    struct site *writer; /* as far as the operator knows */

    int holds; /* on all sites */

    unsigned events; /* under way. Their threads are the group of this address. */
    bool ending;     /* faults are to end, and users to rest */

    struct mkfs_options mkfs;
    size_t max_write_bytes;
    bool has_unequal_disks;
    bool was_weighed; /* it was told what to survive, at some time */
    bool encrypted, all_sync, some_sync, had_size_classes, takes_snapshots;

    size_t newest_key;  /* the key file that the operator tries first */
    unsigned rekeys;    /* under way */
    int64_t rekeyed_us; /* when the last one ended */

    /* Trouble: what passes by itself, and what outlasts its fault until somebody mends it. */
    unsigned faults, scars;
    int64_t disturbed_us; /* when either last changed */
    bool has_rot;         /* a node has lost something without being away */
    bool reshaped;        /* nodes were added, removed or replaced, or the layout changed */
    bool takeovers_overlap;
} world;

/* Draws a cluster and its settings, makes the volume, and mounts it. */
void world_create(void);

/* What the first nodes are enough to survive. */
struct survive world_draw_survive(void);

/* With an empty disk, on a random host. */
struct bay *world_add_bay(void);
struct bay *world_find_bay(const char *location);

/* Adds every address but those of clones, which a recovery would take for the originals. */
void world_list_all(struct words *nodes);

/* Gives what lies hidden under a mounted disk an address of its own. */
void world_expose_hidden_disks(void);

/* Kills every program, and lets no daemon start until the call with false. */
void world_hold_sites(bool hold);

/* Whether no program is running. */
bool world_is_at_rest(void);

/* Starts a thread of the operator's. world_await_threads() waits for all of those. */
void world_spawn(const char *name, thread_fn *run, void *argument);
void world_spawn_event(bool (*event)(void));
void world_await_threads(void);

/* The first sleeps, and the second waits for work to be under way. The ending cuts both short. */
void world_pause(int64_t us);
void world_await_moment(void);

void fault_begin(void);
void fault_end(void);
void fault_leave_scar(void);

/* Whether nothing has been wrong with a node or a disk since then. */
bool world_is_quiet_since(int64_t since_us);

/* The same, and for long enough before that every daemon has noticed. */
bool world_is_calm_since(int64_t since_us);

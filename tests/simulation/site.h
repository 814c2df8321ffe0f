/* A site is a machine with room for one VOLUME, on which one program runs at a time. As with
 * systemd, a daemon that ends while it is wanted is started again. */
#pragma once

#include "tests/simulation/engine.h"
#include "tests/simulation/model.h"
#include "tests/support/fake/machine.h"
#include "util/table.h"

/* What the product brackets with util/trace.h. */
enum work {
    WORK_UPLOAD,
    WORK_COMMIT,
    WORK_CHECKPOINT,
    WORK_COMPACTION,
    WORK_REPAIR,
    WORK_MOVE,
    WORK_RECOVERY,
    WORK_KINDS,
};

/* What is known of a VOLUME. A copy of the directory takes it along. */
struct volume_state {
    bool exists, follower;
    unsigned number; /* of this directory; a copy has its own */
    unsigned term;   /* rises with each recovery and promotion */

    /* The next mount must show a version from `durable` to `latest`. NULL is no limit. */
    const struct version *durable;
    struct version *latest;
    const struct version *synced; /* by its own last sync */

    bool was_chosen;     /* the operator has asked for its tree, whatever the nodes have had */
    bool ahead_of_nodes; /* they were restored to before its last sync */
};

struct upload {
    uint64_t object;
    int64_t start_us;
};

struct site {
    const char *name;
    struct machine machine;
    struct volume_state state;

    struct process *process;
    struct mount *mount;     /* while the daemon serves */
    struct mount *open;      /* the same, and while it waits for calls to end */
    struct version *version; /* what it shows */
    unsigned work[WORK_KINDS];
    struct table uploads;    /* of the objects that it must keep through a takeover, by id */
    struct cancel closing;   /* raised when the daemon stops */
    const char *confined_to; /* if set, it may change only nodes whose address has that in it */

    bool wanted, stopping;
    bool working;      /* its user is in the middle of a step */
    unsigned held;     /* by events that need it unmounted */
    unsigned calls;    /* into the daemon, which must end before it does */
    bool disk_trouble; /* now */
    bool disk_failed;  /* since its program started */
    bool has_claimed;  /* the nodes, from another writer */
    bool frozen;
    int64_t thawed_us;
    int64_t fsynced_us;     /* when the last fsync that succeeded began */
    unsigned starts, stops; /* of the daemon */
};

struct site *site_of(const struct process *process);

/* A new one, with an empty disk. NULL if there are too many, which is never so in the ending. */
struct site *site_vacant(void);
void site_install(struct site *site, bool follower);

/* Unmounts it, and keeps it so until the release. */
void site_hold(struct site *site);
void site_release(struct site *site);

/* Tells those who wait for the site to look again. */
void site_announce(struct site *site);

/* Waits until the daemon serves, or no program runs. */
void site_await_turn(struct site *site);

/* Mostly the writer. NULL if there is no VOLUME at all. */
struct site *site_any(void);

/* Runs a program, unless one is running. Returns false if one is, or this one is killed. */
bool site_run(struct site *site, const char *name, thread_fn *run, void *argument);

/* Runs a thread in the daemon. Returns false if there is none, or it is killed. */
bool site_call(struct site *site, const char *name, thread_fn *run, void *argument);

/* Returns whether it is mounted now. */
bool site_mount(struct site *site);
void site_unmount(struct site *site);

void site_kill(struct site *site);
void site_cut_power(struct site *site);
void site_freeze(struct site *site, bool frozen);

/* For a thread: leaves the disk no room, within the next few changes, if it is in trouble then. */
void site_fill_disk_soon(void *argument);

/* The machine is gone, with its VOLUME. */
void site_destroy(struct site *site);

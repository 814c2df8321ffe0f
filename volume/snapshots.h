/* Taking, deleting and restoring snapshots for a user, and by the setting `snapshots`.
 *
 * A call that succeeds has made its change durable in the state directory. The nodes have it with
 * the next commit.
 *
 * Locking: any thread may call, holding no lock. */
#pragma once

#include "meta/snapshots.h"
#include "state/shared.h"

struct files;
struct staging;
struct snapshots;

struct snapshots *snapshots_open(struct shared_state *shared, struct staging *staging,
                                 struct files *files);
void snapshots_start(struct snapshots *snapshots);
void snapshots_stop(struct snapshots *snapshots);
void snapshots_close(struct snapshots *snapshots);

/* The settings have changed. Safe under any lock. */
void snapshots_wake(struct snapshots *snapshots);

/* With a NULL name, it is named after the time. */
int snapshots_create(struct snapshots *snapshots, const char *name, struct snapshot *out,
                     struct error *err);

/* -ENOENT, with the name that was probably meant, if there is none. */
int snapshots_find(struct snapshots *snapshots, const char *name, struct snapshot *out,
                   struct error *err);

/* Deletes all of them or none, and then frees what they held. If that is cancelled, they stay
 * deleted, and a mount's background thread frees the rest. */
int snapshots_delete(struct snapshots *snapshots, const struct snapshot *chosen, size_t count,
                     struct job *job, struct error *err);

/* Frees what deleted snapshots still hold. */
int snapshots_prune(struct snapshots *snapshots, struct job *job, struct error *err);

/* `replaced` is the new snapshot of the tree as it was. */
int snapshots_restore(struct snapshots *snapshots, const struct snapshot *chosen,
                      struct snapshot *replaced, struct error *err);

#define SNAPSHOTS_HIDDEN_ADVICE                                                                    \
    "The volume has a " META_SNAPSHOTS_NAME                                                        \
    " of its own, which hides the snapshots. Rename it to read them."

struct snapshot_status {
    uint64_t count;
    uint64_t held_bytes;    /* that only snapshots keep */
    int64_t newest_wall_ms; /* 0 if there is none */
    int64_t overdue_ms;     /* how late the next scheduled one is; 0 unless that is alarming */
    char failure[ERROR_MESSAGE_BYTES]; /* why, if it was tried */
    bool hidden;                       /* see SNAPSHOTS_HIDDEN_ADVICE */
};

int snapshots_status(struct snapshots *snapshots, struct snapshot_status *out, struct error *err);

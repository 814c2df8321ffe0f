/* What the user has been promised about which tree lives on, and who may write: by an fsync, a
 * sync or a takeover. It also knows what releases the product from a promise. */
#pragma once

#include "tests/simulation/site.h"
#include "tests/support/fake/network.h"

struct sync_promise {
    struct site *site;
    const struct version *least, *most; /* that the sync may publish */
    const struct version *former;       /* what was promised before */
    unsigned epoch;
};

/* Begin before the call, and keep it if that succeeds. */
struct sync_promise promise_begin_sync(struct site *site);
void promise_keep_sync(const struct sync_promise *promise, bool unmounting);

struct takeover_promise {
    struct site *site;
    const struct version *former;
    int64_t start_us;
    unsigned epoch;
    bool may_go_back;
};

/* For a recovery, a promotion or a republishing. `may_go_back` if the operator asks for a tree that
 * need not be the newest. End it whatever the result. */
struct takeover_promise promise_begin_takeover(struct site *site, bool may_go_back);
void promise_end_takeover(const struct takeover_promise *promise, bool succeeded);

/* These check site->version at a mount, and the next one that a follower shows. */
void promises_check_mount(struct site *site, struct files *files, int64_t start_us);
void promises_check_follower(struct site *site, const struct version *version);
void promises_watch(const struct message *message);

void promises_note_copy(void);
void promises_note_volume_lost(const struct site *site);
void promises_note_outage(size_t nodes);
void promises_note_fewer_nodes(size_t removed);

/* That many disks have lost what they had acknowledged. */
void promises_note_amnesia(size_t disks);

/* All nodes are now as they were at that time, and no daemon has seen it happen. */
void promises_note_restore(int64_t backup_us);

/* Whether a recovery must give the sync's tree, now that the sync has succeeded. */
bool promise_binds(const struct sync_promise *promise);

/* Whether no other VOLUME can have published or deleted anything since this one was made. */
bool promises_is_sole_writer(const struct site *site);
bool promises_takeover_is_under_way(void);

/* Whether so many nodes have forgotten, or were away, that two majorities need not meet. */
bool promises_are_void(void);

/* Whether a VOLUME can be stale, or even every one; and whether the writer's tree can be one whose
 * data was rightly deleted. */
bool promises_allow_stale(void);
bool promises_allow_no_writer(void);
bool promises_allow_gaps(void);

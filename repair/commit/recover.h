/* A VOLUME from the nodes alone: once for a recovery, or continually for a follower. */
#pragma once

#include "meta/log.h"
#include "repair/volume.h"

struct recovery {
    const char *dir;
    const struct address_list *addresses;
    const char *key_file;
    const char *const *settings; /* KEY=VALUE */
    size_t setting_count;
    bool follower;
    bool rollback; /* take the newest commit that can be read */
};

/* Makes the VOLUME, and appends what the user should read to `report`. A failure leaves nothing,
 * and changes nothing on the nodes. A new writer fences the old one if enough nodes are up to take
 * its claim, and otherwise before it first publishes. */
int recover_volume(const struct recovery *recovery, struct buffer *report, struct job *job,
                   struct error *err);

/* Turns a follower into the writer, and fences the old one. The volume must not be started. */
int recover_promote(struct volume *volume, struct buffer *report, struct job *job,
                    struct error *err);

/* A follower's thread, which replays each new commit. */
int tracker_open(struct volume *volume, struct error *err);
void tracker_start(struct volume *volume);
void tracker_stop(struct volume *volume);
void tracker_close(struct volume *volume);

/* Catches up now. */
int tracker_update(struct volume *volume, const struct cancel *cancel, struct error *err);

/* Set it before starting. It is told of each change once the commit is in place, without any
 * lock. An ino of 0 means that anything may have changed, even what an object id stands for. */
void tracker_watch(struct volume *volume, meta_changed_fn *changed, void *context);

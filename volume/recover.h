/* A VOLUME from the nodes alone: a new writer or a follower, and a follower's promotion. */
#pragma once

#include "volume/volume.h"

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

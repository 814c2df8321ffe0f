/* A state directory from the nodes alone: a new writer or a follower, and a follower's promotion.
 */
#pragma once

#include <jansson.h>

#include "commit/replay.h"
#include "volume/parts.h"
#include "volume/volume.h"

struct recovery {
    struct os *os;
    const char *dir;
    const struct address_list *addresses;
    const char *key_file;
    const char *const *settings; /* KEY=VALUE */
    size_t setting_count;
    bool follower;
    bool rollback;    /* take the newest commit that can be read */
    uint64_t commit;  /* or the one with this number; 0 for the newest */
    int64_t as_of_ms; /* or, unless 0, the newest that was made by then */
    bool force;       /* even if its data is incomplete */
};

/* Makes the directory, and appends what the user should read to `report`. A failure leaves none,
 * and changes nothing on the nodes unless its message says so. A new writer fences the old one if
 * enough nodes are up to take its claim, and otherwise before it first publishes. */
int recover_volume(const struct recovery *recovery, struct buffer *report, struct job *job,
                   struct error *err);

/* Turns a follower into the writer, and fences the old one. The volume must not be started. */
int recover_promote(struct volume *volume, struct buffer *report, struct job *job,
                    struct error *err);

/* Whether the commits that a rollback passed over may be given up. It refuses while nodes are away,
 * since a commit that looks lost may be whole with them. */
int recover_check_release(struct volume *volume, struct job *job, struct error *err);

/* The first steps of a recovery, for volume/inspect.h. */
struct rebuild {
    struct volume *volume; /* a follower, and unfinished: closing removes it */
    struct commit_replay replay;
    struct id *ids;
};

/* Makes an empty state directory for the volume that the nodes hold. End it whatever the result. */
int rebuild_begin(struct rebuild *rebuild, const struct recovery *recovery, struct job *job,
                  struct error *err);

/* Gives it the tree of the commit that `recovery` asks for. A failure's message has the way on. */
int rebuild_tree(struct rebuild *rebuild, const struct recovery *recovery, struct error *err);
void rebuild_end(struct rebuild *rebuild);

/* What the files of volume/files/ share. */
#pragma once

#include "state/shared.h"
#include "volume/files/files.h"
#include "volume/files/references.h"

struct files {
    struct shared_state *shared;
    struct os *os;
    struct meta *meta;
    struct fence *fence;
    struct staging *staging;
    struct publisher *publisher;
    struct follower *follower;

    struct file_reader *reader;
    struct files_client client;
    struct references *references;

    /* Held from reading an inode until its reference is counted, and while `references` is told of
     * an orphan or of new extended attributes. Otherwise an unlink could delete an inode that a
     * lookup is about to return. */
    struct mutex lookup_mutex;

    atomic_bool uses_flags; /* until it does, no change has to look for any */

    _Atomic int64_t quota_refused_ms; /* when a write last got -EDQUOT; 0 for never */

    bool has_reservation; /* of inode numbers; under lookup_mutex */
    _Atomic uint64_t numbers_wanted, numbers_allowed;
};

/* flags.c. Each is files_check_writable(), and then (4) of files.h. */
enum file_change {
    CHANGE_ADDS, /* all that append-only allows */
    CHANGE_ALTERS,
};

int files_check_change(struct files *files, uint64_t ino, enum file_change change);

/* For a name that is to be removed or replaced, or else made. */
int files_check_name_change(struct files *files, uint64_t dir, const char *name);
int files_check_write(struct files *files, uint64_t ino, uint64_t offset, struct error *err);

/* numbers.c. Precedes the making of each inode. It may flush, so the caller holds no lock. */
int files_reserve_number(struct files *files);

static inline void files_drop_cached(struct files *files, uint64_t ino, uint64_t offset,
                                     uint64_t length)
{
    if (files->client.drop_cached)
        files->client.drop_cached(files->client.context, ino, offset, length);
}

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
};

static inline void files_drop_cached(struct files *files, uint64_t ino, uint64_t offset,
                                     uint64_t length)
{
    if (files->client.drop_cached)
        files->client.drop_cached(files->client.context, ino, offset, length);
}

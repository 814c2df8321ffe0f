/* What the files of volume/files/ share. */
#pragma once

#include "util/lock.h"
#include "volume/files/files.h"
#include "volume/files/references.h"
#include "volume/volume.h"

struct files {
    struct volume *volume;
    struct meta *meta;
    struct file_reader *reader;
    struct files_client client;
    struct references *references;

    /* Held from reading an inode until its reference is counted, and while `references` is told of
     * an orphan or of new extended attributes. Otherwise an unlink could delete an inode that a
     * lookup is about to return. It is taken before the database's lock. */
    struct mutex lookup_mutex;
};

void files_drop_cached(struct files *files, uint64_t ino, uint64_t offset, uint64_t length);

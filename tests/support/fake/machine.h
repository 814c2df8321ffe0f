/* A fake operating system: time and threads from a scheduler, and a disk in memory. */
#pragma once

#include <sqlite3.h>

#include "tests/support/fake/scheduler.h"

#define MACHINE_FILES_MAX 256 /* open at once */

struct machine {
    struct os os;
    struct scheduler *scheduler;

    /* disk.c */
    struct fake_file *root;
    struct fake_descriptor {
        struct fake_file *file;
        bool locked;
    } descriptors[MACHINE_FILES_MAX];
    uint64_t disk_bytes;

    /* vfs.c */
    sqlite3_vfs vfs;
    char vfs_name[32];
    struct list databases;
};

void machine_open(struct machine *machine, struct scheduler *scheduler, uint64_t disk_bytes);
void machine_close(struct machine *machine);

/* Makes the disk of `to`, which is empty, what a power cut would now leave of `from`'s: the names
 * and the bytes that were synced. */
void machine_copy_synced(struct machine *to, const struct machine *from);

static inline struct machine *machine_of(struct os *os)
{
    return CONTAINER_OF(os, struct machine, os);
}

/* The parts of a machine. */
void fake_disk_open(struct machine *machine);
void fake_disk_close(struct machine *machine);
void fake_vfs_open(struct machine *machine);
void fake_vfs_close(struct machine *machine);

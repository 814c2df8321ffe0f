/* Machines, each with a disk and two clocks, and the processes on them. To the product, a process
 * is a `struct os`. */
#pragma once

#include <sqlite3.h>

#include "backend/transport/internal.h"
#include "tests/support/fake/disk.h"

#define PROCESS_FILES_MAX 256 /* open at once */

struct machine {
    struct disk disk;
    struct network *network;
    int64_t booted_us;      /* by the scheduler's clock */
    int64_t wall_offset_us; /* how wrong its wall clock is */
    struct list processes;  /* ended ones too */
};

struct process {
    struct os os;
    struct machine *machine;
    struct list link;
    bool ended;
    unsigned tag; /* for its maker */

    struct descriptor {
        struct disk_file *file;
        bool locked;
    } descriptors[PROCESS_FILES_MAX];

    sqlite3_vfs vfs;
    char vfs_name[32];
    struct list databases;

    struct driver driver;
};

void machine_init(struct machine *machine, struct network *network, uint64_t disk_bytes);
void machine_destroy(struct machine *machine);

/* Kills its processes, and starts it again with what its disk has kept. */
void machine_cut_power(struct machine *machine);

/* The process has no thread yet. It belongs to the machine. */
struct process *process_new(struct machine *machine);

/* Runs a thread in the process, and waits for it. Returns false if the process ended first. */
bool process_run(struct process *process, const char *name, thread_fn *run, void *argument);

/* Like SIGKILL, for a caller outside it. Requests that it has sent still arrive. */
void process_kill(struct process *process);

static inline struct process *process_of(struct os *os)
{
    return CONTAINER_OF(os, struct process, os);
}

/* The parts of a process: syscalls.c, vfs.c and driver.c. */
void syscalls_attach(struct process *process);
void syscalls_detach(struct process *process);
void vfs_attach(struct process *process);
void vfs_detach(struct process *process);
void driver_attach(struct process *process);

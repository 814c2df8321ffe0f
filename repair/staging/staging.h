/* The staging area: objects from their first byte until they are safely on the nodes.
 *
 * (1) The database never durably refers to staged bytes that are not durable.
 * (2) A staged copy goes only when its object is stored and settled, and that is durable; or when
 *     nothing refers to the object any more.
 * (3) The area stays within staging_size, and leaves the database room on its disk.
 *
 * Locking: any thread may call, but never under meta_lock(). */
#pragma once

#include "repair/volume.h"

int staging_open(struct volume *volume, struct error *err);
void staging_start(struct volume *volume);
void staging_stop(struct volume *volume);
void staging_close(struct volume *volume);

/* Appends to an open object and maps that range of the file to it, all or nothing. Waits while the
 * area is full and draining. -ENOSPC if the cluster is full, or the area is and cannot drain;
 * -EROFS on a volume that cannot publish. */
int staging_write(struct volume *volume, uint64_t ino, uint64_t offset, const void *data,
                  size_t bytes, struct timespec now, const struct cancel *cancel,
                  struct error *err);

/* -ENOENT if the object has no staged copy; -EBADMSG if that is damaged. */
int staging_read(struct volume *volume, uint64_t object, uint64_t offset, void *out, size_t bytes,
                 struct error *err);

/* Syncs what was appended, then flushes the database. Concurrent callers share the work. The
 * background thread does it within a few seconds of any change. */
int staging_flush(struct volume *volume, struct error *err);

/* What `df` shows: the cluster's space, less what is staged and what is held back. */
void staging_space(struct volume *volume, uint64_t *total_bytes, uint64_t *free_bytes);

struct staging_status {
    uint64_t staged_bytes;   /* not yet on the nodes */
    uint64_t settling_bytes; /* on nodes that may not have synced it */
    char stalled[256];       /* why uploads fail; empty if they do not */
};

void staging_status(struct volume *volume, struct staging_status *out);

/* Reads every staged copy, and reports each object whose copy is damaged or gone. */
typedef void staging_damage_fn(void *context, const struct meta_object *object, const char *why);
int staging_check(struct volume *volume, staging_damage_fn *damaged, void *context, struct job *job,
                  struct error *err);

/* After a repair or a move to nodes that are not known to sync: checks those fragments again after
 * settle_time, and holds back the deletion of whatever they replace until then. */
void staging_settle(struct volume *volume, uint64_t object, const struct slots *unsettled);

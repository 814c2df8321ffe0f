/* The staging area: objects from their first byte until they are safely on the nodes.
 *
 * (1) The database never durably refers to bytes that are neither durable here nor on the nodes.
 * (2) A staged copy goes only when its object has settled on the nodes and a published commit names
 *     it; or when nothing refers to the object any more. If the durable database knows the copy,
 *     it is told first.
 * (3) The area stays within staging_size, and leaves the database room on its disk.
 *
 * A write goes through write.c, append.c, uploader.c, settle.c and release.c, in that order.
 *
 * Locking: any thread may call, holding no lock from RANK_FLUSH on, unless a comment says so. */
#pragma once

#include "meta/log.h"
#include "state/shared.h"

struct cluster;
struct fence;
struct staging;

int staging_open(struct shared_state *shared, struct cluster *cluster, struct fence *fence,
                 struct staging **out, struct error *err);
void staging_start(struct staging *staging);
void staging_stop(struct staging *staging);
void staging_close(struct staging *staging);

/* Appends to an open object and maps that range of the file to it, all or nothing. Waits while the
 * area is full and uploads work. -ENOSPC if the nodes are full, or the area is and uploads fail;
 * -EROFS on a volume that cannot publish. It may run a commit or a garbage collection to make
 * space, so the caller holds no lock at all. */
int staging_write(struct staging *staging, uint64_t ino, uint64_t offset, const void *data,
                  size_t bytes, struct timespec now, const struct cancel *cancel,
                  struct error *err);

/* For a compaction, which gathers a new object in a temporary file of the state directory. The
 * first gives the most that it may hold. The second gives -ENOSPC if the nodes or that disk lack
 * room for it; it may use the room on the nodes that is held back from writes. Neither raises
 * an event. */
uint64_t staging_copy_bytes(struct staging *staging);
int staging_admit_copy(struct staging *staging, uint64_t bytes, const struct cancel *cancel,
                       struct error *err);

/* -ENOENT if the object has no staged copy; -EBADMSG if that is damaged. */
int staging_read(struct staging *staging, uint64_t id, uint64_t offset, void *out, size_t bytes,
                 struct error *err);

/* Syncs what was appended, then flushes the database. Concurrent callers share the work. The
 * background thread does it within a few seconds of any change. */
int staging_flush(struct staging *staging, struct error *err);

/* A flush for a user's fsync. It also syncs the copies that only wait for a commit, so that the
 * data outlives a power cut even if another writer then takes the volume over. */
int staging_fsync(struct staging *staging, struct error *err);

/* What `df` shows: the cluster's space, less what is staged and what is held back. */
void staging_space(struct staging *staging, uint64_t *total_bytes, uint64_t *free_bytes);

/* What is held back: room for the metadata and for one compaction. */
uint64_t staging_reserved_bytes(struct staging *staging);

/* The old group whose objects must move for writes to get the space that `df` shows. It is 0 while
 * writes have ample room without that. */
uint32_t staging_group_in_the_way(struct staging *staging);

/* Gives -ENOSPC unless a copy of the object fits now. Hold cluster_lock_membership() until
 * upload_name() has put that copy on record. */
int staging_admit_move(struct staging *staging, const struct meta_object *object,
                       struct error *err);

/* The size at which an object is sealed: object_size, or less on a cluster with little room. */
uint64_t staging_object_bytes(struct staging *staging);

struct staging_status {
    uint64_t staged_bytes;             /* not yet on the nodes */
    uint64_t settling_bytes;           /* on nodes that may not have synced it */
    char stalled[ERROR_MESSAGE_BYTES]; /* why uploads fail; empty if they do not */
};

void staging_status(struct staging *staging, struct staging_status *out);

/* Reads every staged copy, and reports each object whose copy cannot be read. The code is
 * -EBADMSG if its bytes are wrong. */
typedef void staging_damage_fn(void *context, const struct meta_object *object,
                               const struct error *why);
int staging_check(struct staging *staging, staging_damage_fn *damaged, void *context,
                  struct job *job, struct error *err);

/* After a repair or a move to nodes that are not known to sync: checks those fragments again after
 * settle_time, and holds back the deletion of whatever they replace until then. Call it within
 * the staging_begin_record() that records them. */
void staging_add_unsettled(struct staging *staging, uint64_t object, const struct slots *unsettled);

/* Whether the object's staged copy is still kept because its fragments have not settled. The
 * answer holds until staging_end_record(). */
bool staging_is_settling(struct staging *staging, uint64_t object);

/* All that was uploaded before this volume time has settled. INT64_MAX if nothing waits. */
int64_t staging_settled_until(struct staging *staging);

/* The commit of this era has settled, so the copies that it names may go. Safe under any lock. */
void staging_note_settled(struct staging *staging, uint64_t era);

/* One round of the background work: checks what is due to settle, and lets staged copies go. */
void staging_maintain(struct staging *staging, const struct cancel *cancel);

/* Before a commit: asks the nodes for the stored objects that no commit names yet. Those that they
 * have lost go up again. */
void staging_recheck(struct staging *staging, const struct cancel *cancel);

/* A commit's part, for one thread at a time. The first seals every open object and cuts the
 * metadata at that instant. The second waits, and helps, until the objects of the dump are stored.
 * The last follows every dump that succeeded, and removes the copies that may go. */
int staging_begin_dump(struct staging *staging, struct meta_dump **out, struct job *job,
                       struct error *err);
int staging_upload_dump(struct staging *staging, struct job *job, struct error *err);
void staging_end_dump(struct staging *staging);

/* Reads a range of an object, from the staging area or from the nodes. -ESTALE means that it was
 * compacted or deleted meanwhile: look the extents up again. Otherwise like object_read(). */
int staging_read_object(struct staging *staging, uint64_t object, uint64_t offset, uint64_t bytes,
                        object_sink_fn *sink, void *context, struct object_io *io,
                        struct error *err);

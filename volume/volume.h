/* An open volume: its database, its nodes, and the parts that keep its data alive. The daemon,
 * liquidctl, liquidfsck and mkfs all work through it.
 *
 * Each part has an open function, which sends nothing and starts no thread, and a close function,
 * which accepts a part that was never opened. Start and stop govern its background threads;
 * without them, its calls do their work on the caller's thread.
 *
 * Locks are taken in this order: a command's own, staging, the database, the cluster. */
#pragma once

#include <jansson.h>

#include "backend/object.h"
#include "meta/objects.h"
#include "state/settings.h"
#include "util/job.h"

enum volume_access {
    VOLUME_WRITE,
    VOLUME_INSPECT, /* nothing changes, on the nodes or in VOLUME */
};

struct volume {
    char *dir; /* absolute */
    int lock_fd;
    enum volume_access access;
    bool follower;
    bool started;
    struct cancel closing; /* raised by volume_stop() */

    struct settings settings;
    struct meta *meta;
    struct keyring *keys;
    struct transport *transport;
    struct store *store;

    struct cluster *cluster;
    struct fence *fence;
    struct staging *staging;
    struct publisher *publisher;
    struct collector *collector;
    struct tracker *tracker;
    struct repairer *repairer;

    /* When a user last read or wrote, by clock_ms(). Background work yields to that. */
    _Atomic int64_t user_io_ms;

    int64_t clock_base_ms;
    struct settings overrides; /* of this opening; guarded by meta_lock() */
    bool unfinished, made_dir;
};

/* Whether this process may change what is on the nodes, fencing aside. */
static inline bool volume_is_writer(const struct volume *volume)
{
    return volume->access == VOLUME_WRITE && !volume->follower;
}

struct volume_options {
    enum volume_access access;
    const char *const *settings; /* KEY=VALUE, for this opening only */
    size_t setting_count;
};

/* Locks and opens VOLUME; -EBUSY if another process has it. */
int volume_open(const char *dir, const struct volume_options *options, struct volume **out,
                struct error *err);

/* What a new VOLUME starts from: at mkfs, in a recovery or for a follower. */
struct volume_seed {
    struct id id;
    const char *key_file; /* NULL for a plain volume */
    struct buffer wrapped_key;
    bool follower;
    const char *const *settings; /* KEY=VALUE, to be kept */
    size_t setting_count;
};

/* Makes `dir`, which must be new or empty, and opens a volume without nodes in it. Until
 * volume_finish() nobody can open it, closing it removes it, and what a crash left of it counts as
 * empty. */
int volume_create(const char *dir, const struct volume_seed *seed, struct volume **out,
                  struct error *err);
int volume_finish(struct volume *volume, struct error *err);

/* Starts the background threads. Stopping cancels what they do and waits for them. */
void volume_start(struct volume *volume);
void volume_stop(struct volume *volume);

/* Stops, flushes and frees. It does not wait for the nodes: that is publisher_sync(). */
void volume_close(struct volume *volume);

/* Makes all that was done so far durable in VOLUME. Never call it under meta_lock(). */
int volume_flush(struct volume *volume, struct error *err);

/* Reads the settings from the database again, and works out those that are automatic. Call it
 * after the groups have changed or records were replayed. */
int volume_refresh_settings(struct volume *volume, struct error *err);

/* Keeps the KEY=VALUE pairs, all or none, and puts them in force. */
int volume_set(struct volume *volume, const char *const *assignments, size_t count,
               struct error *err);

/* Wraps the volume key with another file, here and in the nodes' labels. Once the file is in force
 * here, `report` says which files to keep, even on a failure. */
int volume_rekey(struct volume *volume, const char *key_file, struct buffer *report,
                 const struct cancel *cancel, struct error *err);

/* Makes a follower the writer, as far as this VOLUME knows. */
int volume_become_writer(struct volume *volume, struct error *err);

/* The volume key, wrapped; empty on a plain volume. Appends to `out`. */
int volume_wrapped_key(struct volume *volume, struct buffer *out);

/* Volume time: milliseconds that go on while it is unmounted, and never jump back. */
int64_t volume_time_ms(const struct volume *volume);

/* Once this is flushed, no crash or change of the wall clock undoes the time so far. */
int volume_clock_save(struct volume *volume);

/* For a call into backend/object.h. */
struct object_io volume_io(struct volume *volume, const struct cancel *cancel);

/* The database's and the backend's views of a stored object. */
struct object object_from_record(const struct meta_object *record);
void object_into_record(const struct object *object, const struct code *code,
                        struct meta_object *record);

/* Reads a range of an object, from the staging area or from the nodes. -ESTALE means that it was
 * compacted or deleted meanwhile: look the extents up again. Otherwise like object_read(). */
int volume_read(struct volume *volume, uint64_t object, uint64_t offset, uint64_t bytes,
                object_sink_fn *sink, void *context, struct object_io *io, struct error *err);

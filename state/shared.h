/* What all parts of an open volume share. volume/ fills it in, and gives it to each part as it
 * opens them. Any thread may read it. */
#pragma once

#include "backend/object.h"
#include "meta/objects.h"
#include "state/events.h"
#include "state/settings.h"
#include "util/job.h"

enum volume_access {
    VOLUME_WRITE,
    VOLUME_INSPECT, /* nothing changes, on the nodes or in VOLUME */
};

struct shared_state {
    struct os *os;
    char *dir;     /* the state directory, as an absolute path */
    int lock_fd;   /* that directory, open and locked */
    bool made_dir; /* by this opening */
    enum volume_access access;
    bool follower;
    bool unfinished; /* it is still being made or recovered */
    bool retried;    /* an earlier attempt at that was killed */
    bool started;
    struct cancel closing; /* raised when the volume stops */

    struct settings settings;
    struct meta *meta;
    struct keyring *keys;
    struct transport *transport;
    struct store *store;
    struct events events;

    /* When a user last read or wrote, by os_now_ms(). Background work yields to that. */
    _Atomic int64_t user_io_ms;

    int64_t clock_base_ms;
};

/* What a new VOLUME starts from: at mkfs, in a recovery or for a follower. */
struct volume_seed {
    struct id id;
    const char *key_file; /* NULL for a plain volume */
    struct buffer wrapped_key;
    bool follower;
    const char *const *settings; /* KEY=VALUE, to be kept */
    size_t setting_count;
};

/* Whether this process may change what is on the nodes, fencing aside. */
static inline bool volume_is_writer(const struct shared_state *shared)
{
    return shared->access == VOLUME_WRITE && !shared->follower;
}

/* Volume time: milliseconds that go on while it is unmounted, and never jump back. */
int64_t volume_time_ms(const struct shared_state *shared);

/* Volume time goes on from where it was last saved, by what the wall clock has gained since. */
int volume_clock_load(struct shared_state *shared);

/* Once this is flushed, no crash or change of the wall clock undoes the time so far. */
int volume_clock_save(struct shared_state *shared);

/* The volume key, wrapped; empty on a plain volume. Appends to `out`. */
#define NOTE_WRAPPED_KEY "volume.wrapped_key"
int volume_wrapped_key(struct shared_state *shared, struct buffer *out);

/* For a call into backend/object.h. */
struct object_io volume_io(struct shared_state *shared, const struct cancel *cancel);

/* The database's and the backend's views of a stored object. */
struct object object_from_record(const struct meta_object *record);
void object_into_record(const struct object *object, const struct code *code,
                        struct meta_object *record);

/* The staging area's insides.
 *
 * Locking: `flushing`, then `gate`, then the database, then `mutex`. The gate is held from an
 * append to its extent and from the last sync to the database's flush, so neither a flush nor a
 * cut falls between the two. The mutex is never held across I/O that can take long. What is marked
 * "both" changes under the gate and the mutex together, and may be read under either. */
#pragma once

#include <inttypes.h>

#include "staging/staging.h"
#include "util/list.h"
#include "util/lock.h"
#include "util/table.h"

#define UPLOADERS 2 /* so that one encodes while the nodes sync the other's fragments */
#define STREAMS_MAX 16

/* From this much on, an upload is worth waiting for to spare the local disk. */
#define BULK_BYTES (16 * MIB)

#define DAMAGE_FORMAT                                                                              \
    "the staged file staging/%016" PRIx64 " is damaged; if its disk can be mended, do that "       \
    "first; liquidfsck lists the files that need it"

/* Each lane has at most one open object. */
enum staging_lane {
    LANE_MAIN,
    LANE_LAST_STREAM = LANE_MAIN + 3,
    LANE_SMALL,
    LANE_SALVAGED,
    LANE_COUNT,
};

enum staged_state {
    STAGED_OPEN,
    STAGED_SEALED,
    STAGED_STORED,
    STAGED_GONE, /* the file waits for a flush */
    STAGED_STATES,
};

/* An object's file in the staging area. */
struct staged {
    struct list link;
    uint64_t id;
    enum object_class class;

    /* Both: */
    enum staged_state state;
    struct spool_mark mark; /* the checksum lags while it is open */
    bool pinned;            /* the cut under way needs it */

    /* The gate: */
    uint64_t recorded_bytes;
    bool known; /* to the durable database */

    /* The mutex: */
    struct spool *spool; /* closed when idle, so that descriptors stay few */
    unsigned users;
    uint64_t synced_bytes;
    bool settled, uploading, damaged, salvaged;
};

/* Whether the nodes are known to have the object on their disks. Needs the mutex. */
static inline bool staged_has_settled(const struct staged *object)
{
    return object->state == STAGED_STORED && object->settled;
}

/* A large file that is being written. */
struct write_stream {
    uint64_t ino, end, last_write;
    enum staging_lane lane;
    unsigned interruptions;
};

/* The cluster's room as last seen. */
struct room {
    uint64_t total_bytes, free_bytes;
    uint64_t metadata_bytes; /* held back for the log and two checkpoints */
    int64_t read_ms, refused_ms;
    uint64_t refused_live_bytes;
};

struct staging {
    struct shared_state *shared;
    struct os *os;
    struct meta *meta;
    struct cluster *cluster;
    struct fence *fence;

    char *dir;
    struct worker *flusher, *tender;
    struct worker *_Atomic uploaders[UPLOADERS], *_Atomic committer;
    atomic_bool commit_wanted; /* for however few copies wait for one */

    struct mutex flushing;
    _Atomic uint64_t flushes_begun;
    uint64_t flushes_done;
    _Atomic int64_t flushed_ms;

    struct mutex gate;
    struct staged *lanes[LANE_COUNT];
    uint64_t lane_writer[LANE_COUNT];
    struct write_stream streams[STREAMS_MAX];
    uint64_t writes, disk_credit_bytes;

    /* Both: */
    struct list objects; /* oldest first */
    struct table by_id;
    uint64_t bytes[STAGED_STATES];

    struct mutex mutex;
    struct cond changed;
    struct room room;
    unsigned uploads;
    bool uploads_are_fast;        /* as the last large one showed */
    int64_t stalled_ms, retry_ms; /* 0 while uploads work */
    struct error stall;
    struct list settling; /* oldest first */
    struct table settling_by_id;
    uint64_t settling_version, settling_saved;
};

struct staged_set {
    struct staged **items;
    size_t count, capacity;
};

/* area.c. These four need the gate. */
int staged_create(struct staging *staging, enum object_class class, struct staged **out,
                  struct error *err);
void staged_set_state(struct staging *staging, struct staged *object, enum staged_state state);
void staged_remove(struct staging *staging, struct staged *object);

/* The database no longer needs the file: removes it now, or after the next flush. */
void staged_retire(struct staging *staging, struct staged *object);

/* An object stays in memory, and its spool open, while it is held. `wanted` runs under the mutex.
 */
typedef bool staged_filter_fn(const struct staged *object);
struct staged_set staged_hold_all(struct staging *staging, staged_filter_fn *wanted);
void staged_release_all(struct staging *staging, struct staged_set *set);
void staged_release(struct staging *staging, struct staged *object);
int staged_spool(struct staging *staging, struct staged *object, struct spool **out,
                 struct error *err);
int staged_read_through(struct staging *staging, struct staged *object, const struct cancel *cancel,
                        struct error *err);
void staged_note_damage(struct staging *staging, struct staged *object, const struct error *why);

/* Says why the area does not drain, or with NULL that it does. */
void area_stall(struct staging *staging, const struct error *why);

/* append.c. These need the gate. */
int append_record(struct staging *staging, struct staged *object, struct error *err);
int append_seal(struct staging *staging, uint64_t min_bytes, struct error *err);
int append_seal_largest(struct staging *staging, struct error *err);

/* Appends a copy of a range of a damaged object, and points the range's extents at it. Gives
 * -EAGAIN where a write would wait. */
int append_salvage(struct staging *staging, uint64_t object, uint64_t offset, const void *data,
                   size_t bytes, struct error *err);

/* room.c */
int room_admit(struct staging *staging, size_t bytes, const struct cancel *cancel,
               struct error *err);

/* An upload has changed the cluster's room. */
void room_forget(struct staging *staging);

/* These two need the gate. The first says that a writer should wait although there may be room. */
bool room_is_far_ahead(struct staging *staging);
bool room_take(struct staging *staging, size_t bytes);

/* One step towards more room in the area; an error once there is no hope of any. */
int room_wait(struct staging *staging, size_t bytes, const struct cancel *cancel,
              struct error *err);

/* drain.c */
int64_t drain_step(void *context, const struct cancel *stop);
void drain_wake(struct staging *staging);

/* Waits, and helps, until the objects that are sealed now are stored. Damaged ones are left. */
int drain_sealed(struct staging *staging, struct job *job, struct error *err);

/* Retires the sealed objects that nothing refers to. Needs the gate. */
void drain_drop_dead(struct staging *staging);

/* release.c: retires the copies whose objects have settled and are in a published commit. */
void release_published(struct staging *staging);

/* Commits ahead of commit_interval when too many copies wait for that. */
int64_t release_step(void *context, const struct cancel *stop);

/* flush.c */
int64_t flush_step(void *context, const struct cancel *stop);

/* settle.c */
int settle_load(struct staging *staging, struct error *err);
int settle_save(struct staging *staging);
void settle_free(struct staging *staging);
void settle_due(struct staging *staging, const struct cancel *cancel);

/* Needs the mutex. */
bool settle_is_pending(const struct staging *staging, uint64_t object);

/* salvage.c: moves what can still be read of a damaged object into a new one. */
int salvage_object(struct staging *staging, struct staged *object, struct error *err);

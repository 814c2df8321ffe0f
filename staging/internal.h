/* The data that the files of this folder share.
 *
 * Locking: flush_lock, then append_lock, then the database, then `mutex`. The append lock is held
 * from an append to its extent, and from the last sync to the database's flush, so neither a flush
 * nor a dump falls between the two. The mutex is never held across I/O that can take long. What is
 * marked "both" changes under the append lock and the mutex, and may be read under either. */
#pragma once

#include "cluster/cluster.h"
#include <inttypes.h>

#include "staging/staging.h"
#include "util/list.h"
#include "util/lock.h"
#include "util/table.h"

#define UPLOADERS 2 /* so that one encodes while the nodes sync the other's fragments */
#define LARGE_FILES_MAX 16

/* From this much on, an upload is worth waiting for to spare the local disk. */
#define BULK_BYTES (16 * MIB)

#define DAMAGE_FORMAT                                                                              \
    "the staged file staging/%016" PRIx64 " is damaged; if its disk can be mended, do that "       \
    "first; 'liquidfsck TARGET' lists the files that need it"

/* Writes are sorted into streams, each of which has at most one open object. */
enum write_stream {
    STREAM_MAIN,
    STREAM_LAST_LARGE = STREAM_MAIN + 3,
    STREAM_SMALL,
    STREAM_SALVAGED,
    STREAM_COUNT,
};

enum staged_state {
    STAGED_OPEN,
    STAGED_SEALED,
    STAGED_STORED,
    STAGED_RETIRED, /* the file waits for a flush */
    STAGED_STATES,
};

/* An object's file in the staging area. */
struct staged {
    struct list link;
    uint64_t id;
    enum object_class class;

    /* Both: */
    enum staged_state state;
    struct spool_mark mark;   /* the checksum lags while it is open */
    bool pinned;              /* the dump under way needs it */
    uint64_t published_era;   /* of a commit that has the object; 0 if none is known, */
    struct id published_name; /* and the name that it has there */

    /* The append lock: */
    uint64_t recorded_bytes;
    bool flushed; /* the durable database knows the file */

    /* The mutex: */
    struct spool *spool; /* closed when idle, so that descriptors stay few */
    unsigned users;      /* the list of objects is one */
    uint64_t synced_bytes;
    bool settled, uploading, damaged, salvaged;
};

/* Whether the nodes are known to have the object on their disks. Needs the mutex. */
static inline bool staged_has_settled(const struct staged *object)
{
    return object->state == STAGED_STORED && object->settled;
}

/* A large file that is being written. */
struct large_file {
    uint64_t ino, end, last_write;
    enum write_stream stream;
    unsigned interruptions;
};

/* The space on the nodes as last seen. */
struct node_space {
    struct space nodes;
    uint64_t metadata_bytes; /* held back for the log and two checkpoints */
    int64_t read_ms;
};

struct staging {
    struct shared_state *shared;
    struct os *os;
    struct meta *meta;
    struct cluster *cluster;
    struct fence *fence;

    char *dir;
    struct worker *flusher, *settler;
    struct worker *_Atomic uploaders[UPLOADERS], *_Atomic releaser;
    atomic_bool commit_wanted;    /* for however few copies wait for one */
    _Atomic uint64_t settled_era; /* of the latest commit that has settled */
    atomic_bool cannot_settle;    /* the last attempt to settle a commit failed */

    struct mutex flush_lock;
    _Atomic uint64_t flushes_begun;
    uint64_t flushes_done;
    _Atomic int64_t flushed_ms;

    struct mutex append_lock;
    struct staged *open[STREAM_COUNT];
    uint64_t last_writer[STREAM_COUNT]; /* an inode */
    struct large_file large_files[LARGE_FILES_MAX];
    uint64_t writes;
    uint64_t disk_credit_bytes; /* may be written before the next look at the local disk */

    /* Both: */
    struct list objects; /* oldest first */
    struct table by_id;
    uint64_t bytes[STAGED_STATES];

    struct mutex mutex;
    struct cond changed;
    struct node_space node_space;
    int64_t refused_ms;           /* when a write last found the nodes full, */
    uint64_t refused_live_bytes;  /* what files held then, */
    uint64_t refused_version;     /* and the cluster's version */
    unsigned uploads;             /* under way */
    bool uploads_are_fast;        /* as the last large one showed */
    int64_t stalled_ms, retry_ms; /* 0 while uploads work */
    struct error stall;
    struct list settling; /* oldest first */
    struct table settling_by_id;
    uint64_t settling_version, settling_saved;
};

/* One request for consecutive blocks of a fragment. It puts each symbol where its owner says,
 * checks it, and reports on the node. */
#pragma once

#include "backend/object/store.h"

enum fetch_state {
    FETCH_UNUSED,
    FETCH_RUNNING,
    FETCH_PAUSED,
    FETCH_DONE,
    FETCH_CORRUPT, /* it has sent a bad symbol, and waits for fetch_stop() */
    FETCH_FAILED,
    FETCH_STOPPED,
};

struct fetch;

struct fetch_owner {
    struct access *access;

    /* Where the symbol of fetch->block goes, or NULL to pause until fetch_resume(). */
    uint8_t *(*place)(struct fetch_owner *owner, const struct fetch *fetch);

    /* May be NULL. With it the whole file is read and checked, past any bad symbol, and this is
     * called for each good one. */
    void (*on_verified)(struct fetch_owner *owner, const struct fetch *fetch);

    uint64_t first_wanted; /* symbols of earlier blocks are skipped, and touch no memory */
    uint64_t stops;        /* how often a fetch has paused or ended */
};

struct fetch {
    enum fetch_state state;
    uint32_t slot;
    uint64_t block; /* the next to come; those before it were good */
    uint64_t first_block;
    enum fragment_event event; /* once it has failed */
    struct route route;

    struct fetch_owner *owner;
    uint64_t offset, end_offset; /* in the fragment */
    size_t taken_bytes;          /* of the piece at which it paused */
    int64_t started_us, latency_us;
    const char *corruption;
    uint8_t tag[TAG_BYTES];
    char path[FRAGMENT_PATH_MAX];
    struct request request;
};

/* Fills in fetch->request, for the blocks from `first` up to `end`, and sends nothing. */
void fetch_prepare(struct fetch *fetch, struct fetch_owner *owner, uint32_t slot,
                   struct route route, uint64_t first, uint64_t end);
void fetch_start(struct fetch *fetch);
void fetch_resume(struct fetch *fetch);

/* Cancels it without a report on the node, unless one was made. Harmless in any state. */
void fetch_stop(struct fetch *fetch);

/* Stops it and blames the node: with FRAGMENT_SLOW or FRAGMENT_SILENT. */
void fetch_give_up(struct fetch *fetch, enum fragment_event event);

/* Stops it because others were faster. The node is blamed only if that keeps happening. */
void fetch_leave_behind(struct fetch *fetch);

static inline bool fetch_is_live(const struct fetch *fetch)
{
    return fetch->state == FETCH_RUNNING || fetch->state == FETCH_PAUSED;
}

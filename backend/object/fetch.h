/* One request for consecutive blocks of a fragment. It puts each symbol where its owner says,
 * checks it, and reports on the node. */
#pragma once

#include "backend/object/store.h"

enum portion_state {
    PORTION_UNUSED,
    PORTION_RUNNING,
    PORTION_PAUSED,
    PORTION_DONE,
    PORTION_SPOILED, /* it has sent a bad symbol, and waits for portion_stop() */
    PORTION_FAILED,
    PORTION_STOPPED,
};

struct portion;

struct portion_owner {
    struct access *access;

    /* Where the symbol of portion->block goes, or NULL to pause until portion_resume(). */
    uint8_t *(*place)(struct portion_owner *owner, const struct portion *portion);

    /* May be NULL. With it the whole file is read and checked, past any bad symbol, and this
     * hears of the good ones. */
    void (*audit)(struct portion_owner *owner, const struct portion *portion);

    uint64_t first_wanted; /* symbols of earlier blocks are let pass, and touch no memory */
    uint64_t rests;        /* how often a portion has paused or ended */
};

struct portion {
    enum portion_state state;
    uint32_t slot;
    uint64_t block; /* the next to come; those before it were good */
    uint64_t first_block;
    enum fragment_event event; /* once it has failed */
    struct route route;

    struct portion_owner *owner;
    uint64_t offset, end_offset; /* in the fragment */
    size_t taken_bytes;          /* of the piece at which it paused */
    int64_t started_us, latency_us;
    const char *flaw;
    uint8_t tag[TAG_BYTES];
    char path[FRAGMENT_PATH_MAX];
    struct request request;
};

/* Fills in portion->request, for the blocks from `first` up to `end`, and sends nothing. */
void portion_prepare(struct portion *portion, struct portion_owner *owner, uint32_t slot,
                     struct route route, uint64_t first, uint64_t end);
void portion_start(struct portion *portion);
void portion_resume(struct portion *portion);

/* Cancels it without a verdict, unless it had one. Harmless in any state. */
void portion_stop(struct portion *portion);

/* Stops it and blames the node: with FRAGMENT_SLOW or FRAGMENT_SILENT. */
void portion_give_up(struct portion *portion, enum fragment_event event);

/* Stops it because others were faster. The node is blamed only if that keeps happening. */
void portion_leave_behind(struct portion *portion);

static inline bool portion_is_live(const struct portion *portion)
{
    return portion->state == PORTION_RUNNING || portion->state == PORTION_PAUSED;
}

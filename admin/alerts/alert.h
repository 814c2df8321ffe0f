/* Something that the owner should know of. There is at most one alert of a kind, however many
 * nodes it is about. liquidfs-alerts(7) lists the kinds; an id that was released never changes. */
#pragma once

#include "meta/meta.h"
#include "util/number_set.h"

/* The more important first. */
enum alert_kind {
    /* Health is ok just when none of these stands. */
    ALERT_NO_STATUS,
    ALERT_WENT_BACK,
    ALERT_STALE,
    ALERT_UNREADABLE,
    ALERT_KEY_CHANGED,
    ALERT_COMMIT_LOST,
    ALERT_STATE_DISK,
    ALERT_LOW_MARGIN,
    ALERT_COMMITS_STALLED,
    ALERT_OLD_LABELS,

    /* Nodes that do not do their work. */
    ALERT_NODE_LOST,
    ALERT_NODE_EMPTY,
    ALERT_NODE_UNLABELLED,
    ALERT_NODE_WRONG_DISK,
    ALERT_NODE_SILENT,
    ALERT_NODE_SLOW,
    ALERT_NODE_READ_ONLY,
    ALERT_NODE_REFUSING,
    ALERT_NODE_FULL,

    ALERT_NODE_BAD_DATA,
    ALERT_SPARE_MISSING,
    ALERT_SPARE_USED, /* never stands: it is only told, once */
    ALERT_LAYOUT_OUTDATED,
    ALERT_REPAIR_STUCK,
    ALERT_NEARLY_FULL,
    ALERT_KEY_MISSING,
    ALERT_SCRUB_OVERDUE,
    ALERT_SNAPSHOT_OVERDUE,
    ALERT_WRITER_QUIET,
    ALERT_ALERT_COMMAND,
    ALERT_HEARTBEAT_COMMAND,
    ALERT_HEALTH_COMMAND,
    ALERT_KIND_COUNT,
};

/* These are stored, and are the exit statuses of `status --check`. */
enum alert_level {
    ALERT_NONE = 0,
    ALERT_WARNING = 1,
    ALERT_CRITICAL = 2,
};

extern const char *const alert_ids[ALERT_KIND_COUNT];
extern const char *const alert_level_names[ALERT_CRITICAL + 1];

/* All zeros is an alert that does not stand. */
struct alert {
    enum alert_kind kind;
    enum alert_level level;
    uint64_t extent;         /* how bad it is, in steps that are each worth a message */
    struct number_set nodes; /* the numbers of those that it is about */
    char *summary, *action;
    int64_t since_wall_ms; /* when a mount first saw it; 0 if none has */
    bool acknowledged;
};

/* The critical first, and then by kind. All zeros is an empty list. */
struct alerts {
    struct alert items[ALERT_KIND_COUNT];
    size_t count;
};

/* Empties the two buffers into a new alert. The pointer is good until the next is added. */
struct alert *alerts_add(struct alerts *alerts, enum alert_kind kind, enum alert_level level,
                         struct buffer *summary, struct buffer *action);
const struct alert *alerts_find(const struct alerts *alerts, enum alert_kind kind);
void alerts_free(struct alerts *alerts);

/* For a count: a step for each doubling. */
uint64_t alert_extent_of(uint64_t count);

/* By its level or its extent, or by a node that the other is not about. */
bool alert_is_worse(const struct alert *alert, const struct alert *than);

/* Replaces `to`, which must be valid. */
void alert_copy(struct alert *to, const struct alert *from);
void alert_free(struct alert *alert);

/* What the state directory remembers of each kind. */
enum alert_note {
    ALERT_NOTE_SEEN,         /* by the monitor, which keeps bytes of its own with it */
    ALERT_NOTE_ACKNOWLEDGED, /* as it was when the owner said so */
};

/* Without a note it gives an alert that does not stand. `extra` may be NULL. */
struct alert alert_load(struct meta *meta, enum alert_kind kind, enum alert_note note,
                        struct buffer *extra);
int alert_save(struct meta *meta, const struct alert *alert, enum alert_note note,
               const struct buffer *extra);
int alert_forget(struct meta *meta, enum alert_kind kind, enum alert_note note);

/* Fills in `since_wall_ms` and `acknowledged`. */
void alerts_recall(struct alerts *alerts, struct meta *meta);

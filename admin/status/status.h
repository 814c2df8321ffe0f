/* A volume's state. liquidctl, liquidfsck, the metrics and the alerts all tell of it from this
 * one struct. It becomes JSON only to leave the process; liquidctl(1) lists the keys. */
#pragma once

#include <jansson.h>

#include "admin/alerts/alert.h"
#include "admin/alerts/hook.h"
#include "cluster/cluster.h"
#include "cluster/relabel.h"
#include "commit/publisher.h"
#include "repair/repairer.h"
#include "staging/staging.h"
#include "volume/cache/status.h"
#include "volume/config.h"
#include "volume/snapshots.h"
#include "volume/volume.h"

#define HISTOGRAM_BARS 6

enum health {
    HEALTH_OK,
    HEALTH_AT_RISK,
    HEALTH_DATA_LOST,
    HEALTH_COUNT,
};

enum repair_state {
    REPAIR_IDLE,
    REPAIR_WAITING,
    REPAIR_YIELDING,
    REPAIR_REPAIRING,
    REPAIR_PAUSED,
    REPAIR_STUCK,
    REPAIR_STATE_COUNT,
};

extern const char *const health_names[HEALTH_COUNT];
extern const char *const repair_state_names[REPAIR_STATE_COUNT];

/* The objects of one group, or of all. */
struct object_counts {
    uint64_t total, degraded, unavailable, lost, queued, moving, blocked;
    uint64_t withheld; /* of the unavailable: those that only refusals may keep from being read */
    uint64_t on_former_nodes;     /* readable only if nodes that were replaced still hold them */
    uint64_t at_risk;             /* with fewer fragments than repair on schedule would leave */
    uint64_t unreadable_metadata; /* not counted as unavailable or lost */
    uint32_t min_fragments, margin_nodes, margin_domains; /* of the worst object */
};

struct histogram_bar {
    uint32_t min_fragments, max_fragments;
    uint64_t objects;
};

struct group_status {
    uint32_t number, domains;
    enum object_class class;
    bool current, emptying;
    struct code code;
    uint64_t bytes;
    struct object_counts objects;
    struct histogram_bar bars[HISTOGRAM_BARS];
    size_t bar_count;
};

struct node_counts {
    uint64_t up, suspect, lost, blank, foreign, full, bad_symbols; /* of those that hold slots */
    uint64_t unreadable, unwritable; /* of those that are up; the full do not count as unwritable */
    uint64_t spare, leaving, retired;
    uint64_t unheard; /* in any role: they may hold needed fragments, and do not serve them */
    uint32_t domains;
    struct sharing on_disks, in_domains; /* of the group for new objects */
};

struct repair_status {
    enum repair_state state;
    struct repairer_status repairer;
    double rate_bytes_per_second, done_in_seconds, mttdl_years, goal_years;
    double rebuilt_share;        /* from 0 to 1; NAN if nothing is being rebuilt */
    double rebuild_left_seconds; /* NAN until it can be told */
    uint64_t backlog_bytes;
    int64_t lost_after_ms;
    bool fixed, lazy, full_speed;
    bool goal_is_given, goal_is_met;
    bool has_fatal_disk; /* one of several disks, whose loss alone loses data */
    bool needs_nodes;    /* more nodes are gone or failing than repair plans for */
};

struct space_status {
    bool known;
    uint64_t total_bytes, free_bytes, live_bytes, dead_bytes, packed_bytes, garbage_bytes;
    uint64_t kept_bytes; /* of the nodes' disks, by liquidnode --keep-deleted */
    double compression_ratio;
    double growth_bytes_per_day;
    double days_until_full; /* infinite unless it is known to grow */
    char garbage_reason[ERROR_MESSAGE_BYTES];
};

struct volume_status {
    const char *dir; /* the volume's own string */
    char *target;    /* the same, as it can be pasted into a shell */
    int64_t wall_ms; /* when the status was taken */
    struct id id;
    bool follower, mounted, encrypted;
    struct code code;
    struct survive survive;
    bool misses_survive; /* the group for new objects does, as after a spare of another domain */
    struct small_member small_member;
    uint64_t inodes;

    struct peer *peers;
    struct group_status *groups;
    size_t peer_count, group_count;
    struct node_counts nodes;
    struct label_counts labels;
    struct object_counts objects;
    struct repair_status repair;
    struct staging_status staging;
    struct publisher_status commit;
    bool commit_overdue, scrub_overdue, writer_quiet;
    struct snapshot_status snapshots;
    struct space_status space;
    struct cache_status cache;
    enum key_file_state key_file;
    struct error local_disk; /* why the state directory takes no new data; a code of 0 if it does */
    char *hook_failures[HOOK_COUNT]; /* NULL for a command that works, or is not set */

    /* The verdict, which follows from the rest alone. */
    enum health health;
    char *summary, *consequence, *action;
    struct alerts alerts;
    const char *odds_caveat; /* what the odds leave out, which is among the warnings too; or NULL */
    char **warnings;
    size_t warning_count;
};

/* Fills `status` from what is known, without a request to any node. After a failure it is at-risk,
 * with the error as its summary. Either way the caller ends with status_free(). */
int status_take(struct volume *volume, struct volume_status *status, struct error *err);
void status_free(struct volume_status *status);

/* These fill in the verdict. */
void status_judge(struct volume_status *status);
void status_judge_failure(struct volume_status *status, const struct error *err);

/* Whether an object that counts as lost is proved so: every node that may hold a part of it has
 * been heard, and the records are the current ones. */
bool status_proves_losses(const struct volume_status *status);

void status_to_json(const struct volume_status *status, json_t *out);

/* Only the key "alerts". */
void status_alerts_to_json(const struct volume_status *status, json_t *out);

/* Appends the status in the text format of Prometheus, with figures for each node. */
void status_metrics(const struct volume_status *status, struct buffer *out);

/* Where the file, or all below the directory, is stored, and how safe it is. */
int status_info(struct meta *meta, struct cluster *cluster, uint64_t ino, json_t *info,
                const struct cancel *cancel, struct error *err);

const char *status_class_name(enum object_class class);

/* INT64_MAX, which means never, gives infinity. */
double status_seconds(int64_t ms);

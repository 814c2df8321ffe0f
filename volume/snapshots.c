/* Scheduled snapshots age by a clock of their own. It gains only time that has surely passed, so no
 * setting of the wall clock expires one. Each carries its reading, so the clock survives a
 * recovery. */
#include "volume/snapshots.h"

#include <stdio.h>

#include "policy/retention.h"
#include "staging/staging.h"
#include "state/clock.h"
#include "state/eventlog.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/worker.h"
#include "volume/files/snapshots.h"

#define NOTE_CLOCK "snapshots.clock_ms"
#define NOTE_CLOCK_READ "snapshots.clock_read_ms" /* the volume time of that reading */

/* The first is what Samba's shadow_copy2 looks for by default. */
#define TIME_PREFIX "@GMT-"
#define REPLACED_PREFIX "before-restore-"

#define STEP_MS MINUTE_MS /* at most, since the wall clock may be set meanwhile */
#define PRUNE_FLUSH_BATCHES 64
#define OVERDUE_AFTER_MS (10 * MINUTE_MS)

struct snapshots {
    struct shared_state *shared;
    struct meta *meta;
    struct staging *staging;
    struct files *files;

    struct worker *_Atomic worker;
    int64_t clock_offset_ms; /* from volume time; it belongs to the worker */

    struct mutex mutex;
    struct error failure; /* of the schedule; a code of 0 for none */
    int64_t failing_since_ms;
};

static int check_name(const char *name, struct error *err)
{
    size_t length = strlen(name);
    char *shown = text_printable(name, length);
    const char *fault = NULL;
    int rc = 0;

    if (length == 0 || strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
        fault = "no directory can have it";
    else if (length > META_NAME_MAX)
        fault = "it has more than 255 bytes";
    else if (strchr(name, '/'))
        fault = "it has a slash";
    else if (name[0] == '-')
        fault = "it starts like an option";
    else if (strcmp(shown, name) != 0)
        fault = "it has a character that cannot be shown";
    if (fault)
        rc = error_set(err, -EINVAL, "'%.60s' is no name for a snapshot: %s; choose another", shown,
                       fault);
    free(shown);
    return rc;
}

/* The first second from now on that names no snapshot yet. */
static void name_after_time(struct snapshots *snapshots, const char *prefix, struct snapshot *out)
{
    time_t second = out->taken_ms / SECOND_MS;
    struct snapshot namesake;

    do {
        struct tm date = { 0 };
        size_t length = (size_t)sprintf(out->name, "%s", prefix);

        gmtime_r(&second, &date);
        strftime(out->name + length, sizeof(out->name) - length, "%Y.%m.%d-%H.%M.%S", &date);
        second++;
    } while (meta_snapshot_find(snapshots->meta, out->name, &namesake) == 0);
}

static struct snapshot taken_now(struct snapshots *snapshots)
{
    return (struct snapshot){ .taken_ms = MAX(os_wall_ms(snapshots->shared->os), 0) };
}

/* Puts the result of creating that snapshot into words, or makes it durable. */
static int conclude(struct snapshots *snapshots, int rc, const struct snapshot *snapshot,
                    struct error *err)
{
    if (rc == -EEXIST)
        return error_set(
            err, rc, "there is a snapshot named '%s' already; choose another name, or delete it",
            snapshot->name);
    if (rc == -EMLINK)
        return error_set(err, rc, "a volume can have at most %d snapshots; delete some",
                         META_SNAPSHOTS_MAX);
    return rc < 0 ? files_explain(snapshots->files, rc, err)
                  : staging_flush(snapshots->staging, err);
}

/* Another thread may take the name first. */
static int create_by_time(struct snapshots *snapshots, struct snapshot *snapshot, struct error *err)
{
    int rc;

    do {
        name_after_time(snapshots, TIME_PREFIX, snapshot);
        rc = files_snapshot_create(snapshots->files, snapshot);
    } while (rc == -EEXIST);
    return conclude(snapshots, rc, snapshot, err);
}

int snapshots_create(struct snapshots *snapshots, const char *name, struct snapshot *out,
                     struct error *err)
{
    *out = taken_now(snapshots);
    if (!name)
        return create_by_time(snapshots, out, err);
    if (check_name(name, err) < 0)
        return -EINVAL;
    snprintf(out->name, sizeof(out->name), "%s", name);
    return conclude(snapshots, files_snapshot_create(snapshots->files, out), out, err);
}

static int refuse_unknown(struct snapshots *snapshots, const char *name, struct error *err)
{
    char *shown = text_printable(name, strlen(name));
    const char **names, *meant;
    struct snapshot *all;
    size_t count;

    meta_snapshots(snapshots->meta, &all, &count);
    names = xcalloc(count, sizeof(*names));
    for (size_t i = 0; i < count; i++)
        names[i] = all[i].name;
    meant = text_closest(name, names, count);
    if (meant)
        error_format(err, -ENOENT, "there is no snapshot '%.60s'; did you mean '%s'?", shown,
                     meant);
    else
        error_format(err, -ENOENT,
                     "there is no snapshot '%.60s'; 'liquidctl snapshot list TARGET' shows them",
                     shown);
    free(names);
    free(all);
    free(shown);
    return -ENOENT;
}

int snapshots_find(struct snapshots *snapshots, const char *name, struct snapshot *out,
                   struct error *err)
{
    int rc = meta_snapshot_find(snapshots->meta, name, out);

    return rc == -ENOENT ? refuse_unknown(snapshots, name, err)
                         : meta_explain(snapshots->meta, rc, err);
}

/* Flushing on the way keeps the transaction within the database's reserve. */
int snapshots_prune(struct snapshots *snapshots, struct job *job, struct error *err)
{
    uint64_t batches = 0;
    int rc;

    while ((rc = meta_snapshots_prune(snapshots->meta)) > 0) {
        if (cancelled(job_cancel(job)))
            return error_set(err, -EINTR, "interrupted; a mount frees the rest by itself");
        job_progress(job, "freeing what the snapshots held", 0, 0);
        if (++batches % PRUNE_FLUSH_BATCHES == 0 && staging_flush(snapshots->staging, err) < 0)
            return error_code(err->code);
        os_sleep_us(snapshots->shared->os, 0);
    }
    if (rc < 0 || batches == 0)
        return meta_explain(snapshots->meta, rc, err);
    return staging_flush(snapshots->staging, err);
}

static int explain_vanished(struct snapshots *snapshots, int rc, struct error *err)
{
    if (rc == -ENOENT)
        return error_set(err, rc, "a snapshot was deleted meanwhile; nothing was changed");
    return files_explain(snapshots->files, rc, err);
}

int snapshots_delete(struct snapshots *snapshots, const struct snapshot *chosen, size_t count,
                     struct job *job, struct error *err)
{
    int rc = files_snapshots_delete(snapshots->files, chosen, count);

    if (rc < 0)
        return explain_vanished(snapshots, rc, err);
    rc = staging_flush(snapshots->staging, err);
    if (rc == 0)
        rc = snapshots_prune(snapshots, job, err);
    if (rc < 0)
        snapshots_wake(snapshots);
    return rc;
}

int snapshots_restore(struct snapshots *snapshots, const struct snapshot *chosen,
                      struct snapshot *replaced, struct error *err)
{
    int rc;

    *replaced = taken_now(snapshots);
    do {
        name_after_time(snapshots, REPLACED_PREFIX, replaced);
        rc = files_snapshot_restore(snapshots->files, chosen->id, replaced);
    } while (rc == -EEXIST);
    return rc == -ENOENT ? explain_vanished(snapshots, rc, err)
                         : conclude(snapshots, rc, replaced, err);
}

/* ---- The schedule ---- */

static struct retention schedule_of(struct snapshots *snapshots)
{
    char *text = settings_get(&snapshots->shared->settings, "snapshots");
    struct retention retention;

    retention_parse(text, &retention, NULL);
    free(text);
    return retention;
}

/* The oldest first. The caller frees *out, also after a failure. */
static int list_scheduled(struct snapshots *snapshots, struct snapshot **out, size_t *count)
{
    size_t all_count;
    int rc = meta_snapshots(snapshots->meta, out, &all_count);

    *count = 0;
    for (size_t i = 0; i < all_count; i++)
        if ((*out)[i].scheduled)
            (*out)[(*count)++] = (*out)[i];
    return rc;
}

static int64_t schedule_clock_ms(const struct snapshots *snapshots)
{
    return volume_time_ms(snapshots->shared) + snapshots->clock_offset_ms;
}

static void load_clock(struct snapshots *snapshots)
{
    int64_t now_ms = volume_time_ms(snapshots->shared), clock_ms = 0, read_ms = 0;
    struct snapshot *scheduled;
    size_t count;

    meta_number_get(snapshots->meta, NOTE_CLOCK, &clock_ms);
    meta_number_get(snapshots->meta, NOTE_CLOCK_READ, &read_ms);
    if (read_ms != 0)
        clock_ms += MAX(now_ms - MAX(read_ms, volume_time_certain_ms(snapshots->shared)), 0);
    list_scheduled(snapshots, &scheduled, &count);
    for (size_t i = 0; i < count; i++)
        clock_ms = MAX(clock_ms, scheduled[i].renewed.clock_ms);
    free(scheduled);
    snapshots->clock_offset_ms = clock_ms - now_ms;
}

static void save_clock(struct snapshots *snapshots)
{
    int64_t now_ms = volume_time_ms(snapshots->shared);
    const struct meta_number notes[] = { { NOTE_CLOCK, now_ms + snapshots->clock_offset_ms },
                                         { NOTE_CLOCK_READ, now_ms } };

    if (volume_takes_notes(snapshots->shared))
        meta_numbers_put(snapshots->meta, notes, ARRAY_COUNT(notes));
}

/* `newest` is NULL if the schedule has taken none. If nothing has changed, that one serves again.
 */
static int take_if_due(struct snapshots *snapshots, const struct retention *retention,
                       const struct snapshot *newest, struct error *err)
{
    struct snapshot snapshot = taken_now(snapshots);

    if (newest && !retention_is_due(retention, newest->renewed.wall_ms, snapshot.taken_ms))
        return 0;
    save_clock(snapshots);
    snapshot.scheduled = true;
    snapshot.renewed = (struct snapshot_renewal){ snapshot.taken_ms, schedule_clock_ms(snapshots) };
    if (newest && !newest->outdated)
        return explain_vanished(
            snapshots, meta_snapshot_renew(snapshots->meta, newest->id, snapshot.renewed), err);
    if (create_by_time(snapshots, &snapshot, err) < 0)
        return error_code(err->code);
    log_info("took snapshot %s", snapshot.name);
    return 0;
}

/* The newest always stays. Overwrites `scheduled`. */
static int expire(struct snapshots *snapshots, const struct retention *retention,
                  struct snapshot *scheduled, size_t count, struct job *job, struct error *err)
{
    int64_t clock_ms = schedule_clock_ms(snapshots), previous_ms = 0;
    size_t expired = 0;
    int rc;

    for (size_t i = 0; i + 1 < count; i++) {
        struct snapshot_renewal last = scheduled[i].renewed;

        if (!retention_keeps(retention, i > 0 ? &previous_ms : NULL, last.wall_ms,
                             clock_ms - last.clock_ms))
            scheduled[expired++] = scheduled[i];
        previous_ms = last.wall_ms;
    }
    rc = expired > 0 ? snapshots_delete(snapshots, scheduled, expired, job, err) : 0;
    for (size_t i = 0; rc == 0 && i < expired; i++)
        log_info("snapshot %s has expired", scheduled[i].name);
    return rc;
}

/* Expiry comes first, since it may make the room that a new snapshot needs. */
static int follow_schedule(struct snapshots *snapshots, const struct retention *retention,
                           struct job *job, struct error *err)
{
    struct snapshot *scheduled;
    size_t count;
    int rc = meta_explain(snapshots->meta, list_scheduled(snapshots, &scheduled, &count), err);

    if (rc == 0)
        rc = expire(snapshots, retention, scheduled, count, job, err);
    if (rc == 0)
        rc = take_if_due(snapshots, retention, count > 0 ? &scheduled[count - 1] : NULL, err);
    free(scheduled);
    return rc;
}

static void note_outcome(struct snapshots *snapshots, int rc, const struct error *err)
{
    bool is_new_failure;

    mutex_lock(&snapshots->mutex);
    is_new_failure = rc < 0 && snapshots->failure.code == 0;
    snapshots->failure = rc < 0 ? *err : (struct error){ 0 };
    if (is_new_failure)
        snapshots->failing_since_ms = os_now_ms(snapshots->shared->os);
    mutex_unlock(&snapshots->mutex);
    if (is_new_failure)
        log_warning("cannot keep to the schedule of snapshots: %s", err->message);
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct snapshots *snapshots = context;
    struct retention retention = schedule_of(snapshots);
    bool is_on = retention_interval_ms(&retention) > 0;
    struct job job = { .cancel = stop };
    struct error err;
    int rc = files_check_writable(snapshots->files, &err);

    if (rc == 0)
        rc = snapshots_prune(snapshots, &job, &err);
    if (rc == 0 && is_on)
        rc = follow_schedule(snapshots, &retention, &job, &err);
    note_outcome(snapshots, is_on && rc != -EINTR ? rc : 0, &err);
    if (rc == 0 && !is_on)
        return WORKER_IDLE;
    return STEP_MS - MAX(os_wall_ms(snapshots->shared->os), 0) % STEP_MS;
}

int snapshots_status(struct snapshots *snapshots, struct snapshot_status *out, struct error *err)
{
    int64_t failing_ms;
    struct snapshot newest = { 0 };
    struct meta_totals totals = { 0 };
    int rc = meta_totals(snapshots->meta, &totals);

    *out =
        (struct snapshot_status){ .count = totals.snapshots, .held_bytes = totals.snapshot_bytes };
    if (rc == 0 && meta_snapshot_newest(snapshots->meta, &newest) == 0)
        rc = meta_snapshots_are_hidden(snapshots->meta, &out->hidden);
    out->newest_wall_ms = newest.taken_ms;
    mutex_lock(&snapshots->mutex);
    failing_ms = os_now_ms(snapshots->shared->os) - snapshots->failing_since_ms;
    if (snapshots->failure.code < 0 && failing_ms >= OVERDUE_AFTER_MS) {
        out->overdue_ms = failing_ms;
        snprintf(out->failure, sizeof(out->failure), "%s", snapshots->failure.message);
    }
    mutex_unlock(&snapshots->mutex);
    return meta_explain(snapshots->meta, rc, err);
}

struct snapshots *snapshots_open(struct shared_state *shared, struct staging *staging,
                                 struct files *files)
{
    struct snapshots *snapshots = xmalloc(sizeof(*snapshots));

    *snapshots = (struct snapshots){
        .shared = shared, .meta = shared->meta, .staging = staging, .files = files
    };
    mutex_init(&snapshots->mutex, shared->os, RANK_LEAF);
    return snapshots;
}

void snapshots_start(struct snapshots *snapshots)
{
    if (!volume_is_writer(snapshots->shared))
        return;
    load_clock(snapshots);
    snapshots->worker = worker_start(snapshots->shared->os, "snapshots", step, snapshots);
}

void snapshots_wake(struct snapshots *snapshots)
{
    worker_wake(snapshots->worker);
}

void snapshots_stop(struct snapshots *snapshots)
{
    struct retention retention = schedule_of(snapshots);

    worker_stop(snapshots->worker);
    if (snapshots->worker && retention_interval_ms(&retention) > 0)
        save_clock(snapshots);
}

void snapshots_close(struct snapshots *snapshots)
{
    if (!snapshots)
        return;
    worker_free(snapshots->worker);
    mutex_destroy(&snapshots->mutex);
    free(snapshots);
}

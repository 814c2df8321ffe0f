#include "volume/recover.h"

#include <inttypes.h>

#include "cluster/cluster.h"
#include "commit/follow.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/trace.h"
#include "util/units.h"
#include "volume/state.h"

static int identify(const struct recovery *recovery, struct volume_seed *seed, struct id *nodes,
                    struct error *err)
{
    struct transport_options options;
    struct settings settings;
    char *token_file, *ca_file;
    int rc = 0;

    settings_init(&settings);
    for (size_t i = 0; rc == 0 && i < recovery->setting_count; i++)
        rc = settings_assign(&settings, recovery->settings[i], err);
    options.token_file = token_file = settings_get_given(&settings, "token_file");
    options.ca_file = ca_file = settings_get_given(&settings, "ca_file");
    if (rc == 0)
        rc = cluster_identify(recovery->addresses, &options, seed, nodes, err);
    free(token_file);
    free(ca_file);
    settings_free(&settings);
    return rc;
}

/* So that the repairer keeps them whole, and nobody takes them for orphans. */
static int record_log(struct volume *volume, const struct head *head)
{
    size_t count;
    struct group_state *groups = cluster_groups(volume, &count);
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < head->count; i++) {
        struct meta_object record = { .class = CLASS_LOG, .group = head->entries[i].group };
        const struct group_state *group = cluster_find_group(groups, count, record.group);

        if (!group)
            continue;
        record.repaired_ms = record.scrubbed_ms = volume_time_ms(volume);
        object_into_record(&head->entries[i].object, &group->code, &record);
        rc = meta_object_store(volume->meta, &record, &(struct slots){ 0 });
    }
    cluster_groups_free(groups, count);
    return rc;
}

/* The roster counts as published, so that a volume with too few nodes to write can be read and
 * unmounted. The first commit sends it anyway. */
static int become_writer(struct volume *volume, uint64_t kept_generation, struct error *err)
{
    struct publisher *publisher = volume->publisher;
    struct ledger *ledger = &publisher->ledger;
    struct buffer roster = { 0 };
    int rc;

    cluster_roster(volume, &roster);
    meta_lock(volume->meta);
    pthread_mutex_lock(&publisher->mutex);
    hash128(roster.data, roster.size, 0, ledger->roster_hash);
    ledger->kept_generation = MAX(ledger->kept_generation, kept_generation);
    if (stamp_compare(&ledger->head.stamp, &ledger->floor) > 0)
        ledger->floor = ledger->head.stamp;
    pthread_mutex_unlock(&publisher->mutex);
    rc = meta_explain(volume->meta, record_log(volume, &ledger->head), err);
    if (rc == 0)
        rc = ledger_save(volume->meta, ledger, err);
    if (rc == 0)
        rc = volume_become_writer(volume, err);
    meta_unlock(volume->meta);
    buffer_free(&roster);
    return rc;
}

/* The old writer may publish until it is fenced, so the tree catches up once more after that. */
static int take_over(struct volume *volume, struct following *following, struct error *err)
{
    const struct stamp *base = &volume->publisher->ledger.head.stamp;
    struct takeover takeover;
    int rc = fence_take_over(volume->publisher, &takeover, job_cancel(following->job), err);

    if (rc == 0 && !following->rollback && stamp_compare(&takeover.newest, base) > 0) {
        rc = follow_newest(volume, following, err);
        if (rc == 0 && stamp_compare(&takeover.newest, base) > 0)
            rc = error_set(err, -EAGAIN, "the nodes with the newest commit went away; try again");
    }
    if (rc == 0 && following->rollback)
        rc = meta_explain(volume->meta, meta_skip_numbers(volume->meta), err);
    if (rc == 0)
        rc = become_writer(volume, following->rollback ? takeover.generation : 0, err);
    /* Which fragments exist is not published. */
    if (rc == 0)
        rc = cluster_survey(volume, true, false, &(struct survey){ 0 }, following->job, err);
    return rc;
}

static void describe_tree(struct volume *volume, const struct following *following,
                          struct buffer *report)
{
    const struct head *head = &volume->publisher->ledger.head;
    struct meta_totals totals = { 0 };

    meta_totals(volume->meta, &totals);
    buffer_printf(report, "%s has commit %" PRIu64 ", made %s ago: %" PRIu64 " inode%s, %s.\n",
                  volume->dir, head->stamp.sequence,
                  units_duration(MAX(clock_wall_ms() - head->wall_ms, 0)).text, totals.inodes,
                  plural(totals.inodes), units_size(totals.live_bytes).text);
    if (stamp_compare(&following->highest, &head->stamp) > 0)
        buffer_printf(report,
                      "Rolled back from commit %" PRIu64 ". Files that it had deleted or "
                      "rewritten may be gone from the nodes: run liquidfsck.\n",
                      following->highest.sequence);
    if (following->rollback)
        buffer_printf(report, "What newer commits wrote is kept until liquidctl gc --release.\n");
}

/* The new writer's first head shows followers, and a later recovery, which tree goes on. */
static void announce(struct volume *volume, struct buffer *report, struct job *job)
{
    struct error err;

    if (!volume->publisher->claimed)
        buffer_printf(report,
                      "Fewer than a majority of the nodes are up, so the others may have a newer "
                      "commit, and the former writer is not fenced yet: keep it stopped.\n");
    else if (publisher_commit(volume, false, job, &err) < 0)
        buffer_printf(report, "The former writer is fenced, but this one cannot publish yet: %s\n",
                      err.message);
    else
        buffer_printf(report, "This is the writer now; the former one is fenced.\n");
    key_take_over(volume, report, job_cancel(job));
}

/* Nothing else runs on the volume, so the publisher's turn is ours without asking. */
static int rebuild(struct volume *volume, const struct recovery *recovery,
                   struct following *following, struct error *err)
{
    int rc = follow_newest(volume, following, err);

    if (rc < 0 && rc != -EINTR && rc != -EPROTONOSUPPORT && !recovery->rollback &&
        following->highest.generation > 0) {
        struct error cause = *err;

        return error_set(err, rc,
                         "%.800s; nothing was changed. Bring the missing nodes back, or if they "
                         "are gone for good, liquidfsck --recover --rollback takes an older commit",
                         cause.message);
    }
    if (rc == 0 && !recovery->follower)
        rc = take_over(volume, following, err);
    /* The replay has replaced the settings that were given with the writer's. */
    if (rc == 0 && !recovery->follower && recovery->setting_count > 0)
        rc = volume_set(volume, recovery->settings, recovery->setting_count, err);
    return rc < 0 ? rc : volume_finish(volume, err);
}

int recover_volume(const struct recovery *recovery, struct buffer *report, struct job *job,
                   struct error *err)
{
    struct id *nodes = xcalloc(recovery->addresses->count + 1, sizeof(*nodes));
    struct following following = { job, recovery->addresses, nodes,
                                   .rollback = recovery->rollback };
    struct volume_seed seed = { .key_file = recovery->key_file };
    struct volume *volume = NULL;
    int rc = identify(recovery, &seed, nodes, err);

    /* It is a follower until it has the tree, so that no part of it writes to the nodes. */
    seed.follower = true;
    seed.settings = recovery->settings;
    seed.setting_count = recovery->setting_count;
    if (rc == 0)
        rc = volume_create(recovery->dir, &seed, &volume, err);
    trace_begin("recovery", 0);
    if (rc == 0)
        rc = rebuild(volume, recovery, &following, err);
    if (rc == 0)
        describe_tree(volume, &following, report);
    if (rc == 0 && !recovery->follower)
        announce(volume, report, job);
    volume_close(volume);
    buffer_free(&seed.wrapped_key);
    free(nodes);
    return trace_end("recovery", 0, rc);
}

int recover_promote(struct volume *volume, struct buffer *report, struct job *job,
                    struct error *err)
{
    struct following following = { .job = job };
    int rc;

    if (!volume->follower)
        return error_set(err, -EINVAL, "%s is not a follower", volume->dir);
    if (volume->started || volume->access != VOLUME_WRITE)
        return error_set(err, -EBUSY, "%s is mounted; unmount it first", volume->dir);
    cluster_probe(volume, job_cancel(job));
    rc = key_defer_to_labels(volume, err);
    if (rc == 0)
        rc = follow_newest(volume, &following, err);
    if (rc == 0)
        rc = take_over(volume, &following, err);
    if (rc == 0)
        rc = volume_flush(volume, err);
    if (rc < 0)
        return rc;
    describe_tree(volume, &following, report);
    announce(volume, report, job);
    return 0;
}

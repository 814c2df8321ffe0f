#include "volume/recover.h"

#include <inttypes.h>
#include <unistd.h>

#include "cluster/cluster.h"
#include "cluster/label.h"
#include "commit/publisher.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/text.h"
#include "util/trace.h"
#include "util/units.h"
#include "volume/damage.h"
#include "volume/rekey.h"

static int identify(const struct recovery *recovery, struct volume_seed *seed, struct id *nodes,
                    struct error *err)
{
    struct transport_options options;
    struct settings settings;
    char *token_file, *ca_file;
    int rc = 0;

    settings_init(recovery->os, &settings);
    for (size_t i = 0; rc == 0 && i < recovery->setting_count; i++)
        rc = settings_assign(&settings, recovery->settings[i], err);
    options.token_file = token_file = settings_get_given(&settings, "token_file");
    options.ca_file = ca_file = settings_get_given(&settings, "ca_file");
    if (rc == 0)
        rc = cluster_identify(recovery->os, recovery->addresses, &options, seed, nodes, err);
    free(token_file);
    free(ca_file);
    settings_free(&settings);
    return rc;
}

/* As when VOLUME is left out before a list of directories. */
static int refuse_if_node(struct os *os, const char *dir, struct error *err)
{
    char *label = xasprintf("%s/" LABEL_NAME, dir);
    bool is_node = os_access(os, label, F_OK) == 0;

    free(label);
    if (is_node)
        return error_set(err, -EEXIST,
                         "%s is a node; the VOLUME, a new directory, comes before the nodes", dir);
    return 0;
}

static struct commit_replay replay_into(struct volume *volume, struct job *job)
{
    return (struct commit_replay){ &volume->shared, volume->cluster, volume->fence, .job = job };
}

int rebuild_begin(struct rebuild *rebuild, const struct recovery *recovery, struct job *job,
                  struct error *err)
{
    struct id *ids = xcalloc(recovery->addresses->count + 1, sizeof(*ids));
    struct volume_seed seed = { .key_file = recovery->key_file };
    int rc = refuse_if_node(recovery->os, recovery->dir, err);

    *rebuild = (struct rebuild){ .ids = ids };
    if (rc == 0)
        rc = identify(recovery, &seed, ids, err);
    /* It is a follower until it has the tree, so that no part of it writes to the nodes. */
    seed.follower = true;
    seed.settings = recovery->settings;
    seed.setting_count = recovery->setting_count;
    if (rc == 0)
        rc = volume_create(recovery->os, recovery->dir, &seed, &rebuild->volume, err);
    buffer_free(&seed.wrapped_key);
    if (rc != 0)
        return rc;
    rebuild->replay = replay_into(rebuild->volume, job);
    rebuild->replay.given = (struct given_nodes){ recovery->addresses, ids };
    rebuild->replay.may_write = !recovery->follower;
    rebuild->replay.rollback = recovery->rollback;
    return 0;
}

void rebuild_end(struct rebuild *rebuild)
{
    volume_close(rebuild->volume);
    free(rebuild->ids);
}

/* A rollback is named only where the nodes have proved the commit unreadable. */
static const char *remedy(const struct commit_replay *replay, bool chosen)
{
    if (replay->cause == CAUSE_LOCAL)
        return "";
    if (replay->left_out > 0)
        return ". The given nodes may be a copy, so no other node was asked. Bring back any "
               "missing nodes. Then give the address of every node, or only addresses that the "
               "volume already uses";
    if (replay->cause == CAUSE_REFUSED)
        return ". Nodes answer with errors, and the commit may be intact. Check the permissions, "
               "the credentials and the disks, and try again. 'liquidfsck --list-commits NODE...' "
               "shows what can be read now";
    if (replay->cause == CAUSE_ABSENT)
        return ". The commit may be intact: bring the missing nodes back, and try again. If they "
               "are gone for good, 'liquidfsck --list-commits NODE...' shows what can be read "
               "without them";
    if (chosen || replay->rollback)
        return ". 'liquidfsck --list-commits NODE...' shows what the nodes still hold";
    return ". The nodes answer, but have lost it. Give the address of any other disk that may "
           "have it. Otherwise 'liquidfsck --recover --rollback TARGET NODE...' takes an older "
           "commit";
}

static int advise(const struct commit_replay *replay, bool chosen, struct error *err)
{
    if (err->code == -EINTR || err->code == -EPROTONOSUPPORT)
        return error_code(err->code);
    return error_suffix(err, ". Nothing was changed%s", remedy(replay, chosen));
}

static bool chooses_commit(const struct recovery *recovery)
{
    return recovery->commit > 0 || recovery->as_of_ms > 0;
}

int rebuild_tree(struct rebuild *rebuild, const struct recovery *recovery, struct error *err)
{
    struct commit_replay *replay = &rebuild->replay;
    int rc = recovery->commit     ? replay_commit(recovery->commit, replay, err)
             : recovery->as_of_ms ? replay_as_of(recovery->as_of_ms, replay, err)
                                  : replay_newest(replay, err);

    return rc < 0 ? advise(replay, chooses_commit(recovery), err) : 0;
}

static int refuse_if_incomplete(struct rebuild *rebuild, struct error *err)
{
    struct damage_report damage = { 0 };
    struct buffer cost = { 0 };
    int rc = damage_scan(rebuild->volume, SCAN_LISTINGS, &damage, rebuild->replay.job, err);

    if (rc == 0 && damage.damaged_objects > 0) {
        damage_describe(&damage, &cost);
        rc = error_set(err, -ENODATA,
                       "commit %" PRIu64
                       " is incomplete: %s. Nothing was changed. Add --force to take it all the "
                       "same, or choose another with 'liquidfsck --list-commits NODE...'",
                       rebuild->replay.number, (const char *)cost.data);
    }
    buffer_free(&cost);
    damage_free(&damage);
    return rc;
}

/* So that the repairer keeps them whole, and nobody takes them for orphans. */
static int record_log(struct volume *volume, const struct head *head)
{
    size_t count;
    struct group_state *groups = cluster_groups(volume->cluster, &count);
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < head->count; i++) {
        struct meta_object record = { .class = CLASS_LOG, .group = head->entries[i].group };
        const struct group_state *group = cluster_find_group(groups, count, record.group);

        if (!group)
            continue;
        record.repaired_ms = record.scrubbed_ms = volume_time_ms(&volume->shared);
        object_into_record(&head->entries[i].object, &group->code, &record);
        rc = meta_object_store(volume->shared.meta, &record, &(struct slots){ 0 });
    }
    cluster_groups_free(groups, count);
    return rc;
}

/* The roster counts as published, so that a volume with too few nodes to write can be read and
 * unmounted. The first commit sends it anyway. Nothing else runs, so one flush has all these steps.
 */
static int become_writer(struct volume *volume, uint64_t generation, uint64_t kept_generation,
                         struct error *err)
{
    const struct head *head = fence_head(volume->fence);
    struct meta *meta = volume->shared.meta;
    bool keeps = kept_generation > 0 || fence_keeps_rollback(volume->fence);
    struct buffer roster = { 0 };
    int rc = record_log(volume, head);

    if (rc == 0)
        rc = meta_skip_numbers(meta, head->stamp.generation, generation,
                               keeps || !fence_is_claimed(volume->fence));
    if (rc == 0)
        rc = meta_objects_keep(meta, keeps);
    if (rc < 0)
        return meta_explain(meta, rc, err);
    cluster_roster(volume->cluster, &roster);
    rc = fence_inherit(volume->fence, &roster, kept_generation, err);
    buffer_free(&roster);
    return rc < 0 ? rc : volume_become_writer(volume, err);
}

static bool has_older_commit(const struct volume *volume, const struct commit_replay *replay)
{
    return stamp_compare(&replay->highest, &fence_head(volume->fence)->stamp) > 0;
}

/* The old writer may publish until it is fenced, so the tree catches up once more after that,
 * unless the user has `chosen` its commit or a rollback has left the newest behind anyway. */
static int take_over(struct volume *volume, struct commit_replay *replay, bool chosen,
                     bool promoting, struct error *err)
{
    const struct stamp *base = &fence_head(volume->fence)->stamp;
    uint64_t shortages = transport_shortages(volume->shared.transport);
    struct takeover takeover;
    int rc = fence_take_over(volume->fence, &takeover, job_cancel(replay->job), err);
    bool keep;

    rc = transport_check_shortages(volume->shared.transport, shortages, rc, err);
    /* A recovery goes on, since it may be the only way to read the files. A follower has them. */
    if (rc == 0 && takeover.denied && promoting)
        return error_set(err, -EACCES,
                         "the nodes do not let this follower write, so the writer is not fenced "
                         "and this is still a follower. Give it the writer's credentials, as with "
                         "'liquidctl set TARGET token_file=FILE', and run this again");
    if (rc == 0 && !chosen && !has_older_commit(volume, replay) &&
        stamp_compare(&takeover.newest, base) > 0) {
        replay->rollback = false;
        rc = replay_newest(replay, err);
        if (rc == 0 && stamp_compare(&takeover.newest, base) > 0)
            rc = error_set(err, -EAGAIN, "the nodes with the newest commit went away");
    }
    /* Without a majority, there may be newer commits that no node has shown. */
    keep = (replay->rollback || chosen) &&
           (replay->passed_over || stamp_compare(&takeover.newest, base) > 0 ||
            !fence_is_claimed(volume->fence));
    if (rc == 0)
        rc = become_writer(volume, takeover.generation, keep ? takeover.former_generation : 0, err);
    /* Which fragments exist is not published. */
    if (rc == 0)
        rc = cluster_survey(volume->cluster, true, false, &(struct survey){ 0 }, replay->job, err);
    return rc;
}

/* For a failure once the claim may be on the nodes. */
static int explain_half_done(const struct volume *volume, struct error *err)
{
    if (!fence_is_claimed(volume->fence))
        return error_code(err->code);
    return error_suffix(
        err, ". The former writer is already fenced, but no commit was changed: run this again");
}

static void describe_damage(struct volume *volume, struct buffer *report)
{
    struct damage_report damage = { 0 };
    struct error ignored;

    if (damage_scan(volume, SCAN_RECORDS, &damage, NULL, &ignored) == 0 &&
        damage.damaged_objects > 0) {
        buffer_printf(report, "Its data is incomplete: ");
        damage_describe(&damage, report);
        buffer_printf(report, ". 'liquidfsck TARGET' lists the damaged files.\n");
    }
    damage_free(&damage);
}

static void describe_rollback(struct volume *volume, const struct commit_replay *replay,
                              struct buffer *report)
{
    if (has_older_commit(volume, replay))
        buffer_printf(report, "Rolled back from commit %" PRIu64 ".\n", replay->highest_number);
    if (replay->may_be_intact)
        buffer_printf(report, "A newer commit may be intact on the nodes that are missing. If they "
                              "return, 'liquidfsck --list-commits NODE...' shows it.\n");
    if (!volume->shared.follower && fence_keeps_rollback(volume->fence))
        buffer_printf(report,
                      "The commits that were passed over are kept: 'liquidfsck --recover --commit "
                      "N NEW-VOLUME NODE...' goes back to one.\nTheir space is freed by 'liquidctl "
                      "gc --release TARGET', which gives them up for good.\n");
}

static void describe_tree(struct volume *volume, const struct commit_replay *replay,
                          struct buffer *report)
{
    const struct head *head = fence_head(volume->fence);
    struct meta_totals totals = { 0 };

    meta_totals(volume->shared.meta, &totals);
    buffer_printf(report, "%s has commit %" PRIu64 ", made %s ago: %" PRIu64 " inode%s, %s.\n",
                  volume->shared.dir, replay->number,
                  units_duration(MAX(os_wall_ms(volume->shared.os) - head->wall_ms, 0)).text,
                  totals.inodes, plural(totals.inodes), units_size(totals.live_bytes).text);
    describe_damage(volume, report);
    describe_rollback(volume, replay, report);
    if (replay->left_out > 0)
        buffer_printf(report,
                      "The given nodes may be a copy, so %zu other node%s left out and will never "
                      "be contacted. If this is no copy, recover again with every node's "
                      "address.\n",
                      replay->left_out, replay->left_out == 1 ? " is" : "s are");
}

/* The former writer's local settings never reached the nodes, so nobody can tell which it had. */
static void tell_missing_settings(struct settings *settings, struct buffer *report)
{
    static const char *const keys[] = { "alert_command", "heartbeat_command", "health_command",
                                        "status_listen", "metrics_file",      "log_file" };
    size_t missing = 0;

    for (size_t i = 0; i < ARRAY_COUNT(keys); i++)
        if (!settings_is_given(settings, keys[i]))
            buffer_printf(report, "%s%s",
                          missing++ > 0 ? ", "
                                        : "Local settings do not come from the former "
                                          "writer, and these are not set here: ",
                          keys[i]);
    if (missing > 0)
        buffer_printf(report, ".%s Use 'liquidctl set TARGET KEY=VALUE'.\n",
                      settings_is_given(settings, keys[0]) ? "" : " So nobody is told of alerts.");
}

/* The new writer's first head shows followers, and a later recovery, which tree goes on. */
static void announce(struct volume *volume, struct buffer *report, struct job *job)
{
    struct error err;

    if (!fence_is_claimed(volume->fence))
        buffer_printf(report,
                      "Fewer than a majority of the nodes are up and let it write, so the others "
                      "may have a newer "
                      "commit, and the former writer is not fenced yet: keep it stopped.\n");
    else if (publisher_commit(volume->publisher, false, job, &err) < 0)
        buffer_printf(report, "The former writer is fenced, but this one cannot publish yet: %s\n",
                      err.message);
    else
        buffer_printf(report,
                      "This is now the writer of these nodes; their former one is fenced.\n");
    key_take_over(volume, report, job_cancel(job));
    tell_missing_settings(&volume->shared.settings, report);
}

/* Nothing else runs on the volume, so the commit lock is not needed. */
static int finish_as_writer(struct rebuild *rebuild, const struct recovery *recovery,
                            struct error *err)
{
    struct volume *volume = rebuild->volume;
    bool chosen = chooses_commit(recovery);
    int rc = chosen && !recovery->force ? refuse_if_incomplete(rebuild, err) : 0;

    if (rc < 0)
        return rc;
    rc = take_over(volume, &rebuild->replay, chosen, false, err);
    /* The replay has replaced the settings that were given with the writer's. */
    if (rc == 0 && recovery->setting_count > 0)
        rc = volume_set(volume, recovery->settings, recovery->setting_count, err);
    if (rc == 0)
        rc = volume_finish(volume, err);
    return rc < 0 ? explain_half_done(volume, err) : 0;
}

int recover_volume(const struct recovery *recovery, struct buffer *report, struct job *job,
                   struct error *err)
{
    struct rebuild rebuild;
    int rc = rebuild_begin(&rebuild, recovery, job, err);

    trace_begin("recovery", 0);
    if (rc == 0)
        rc = rebuild_tree(&rebuild, recovery, err);
    if (rc == 0)
        rc = recovery->follower ? volume_finish(rebuild.volume, err)
                                : finish_as_writer(&rebuild, recovery, err);
    if (rc == 0)
        describe_tree(rebuild.volume, &rebuild.replay, report);
    if (rc == 0 && !recovery->follower)
        announce(rebuild.volume, report, job);
    rebuild_end(&rebuild);
    return trace_end("recovery", 0, rc);
}

/* On nodes that went back in time, a promotion would bury their tree under one that they lack. */
static int catch_up(struct commit_replay *replay, struct error *err)
{
    if (replay_newest(replay, err) < 0)
        return advise(replay, false, err);
    if (replay->number > 0)
        return 0;
    return error_set(err, -ESTALE,
                     "no node that answers has this follower's commit. Nothing was changed. Bring "
                     "back any missing nodes. If the nodes were restored from a backup, liquidfsck "
                     "--recover gives the tree that they hold");
}

static int check_unmixed(struct volume *volume, struct job *job, struct error *err)
{
    const struct commit_file file = { FILE_ROSTER, fence_head(volume->fence)->roster };
    struct quorum_view view = quorum_open(&volume->shared, volume->cluster, false, job_cancel(job));
    struct buffer roster = { 0 };
    int rc;

    quorum_list(&view);
    rc = quorum_get(&view, &file, &roster, err);
    quorum_close(&view);
    /* A promotion is also the way to replace a roster that the nodes have lost. */
    if (rc != -EINTR)
        rc = rc < 0 ? 0 : cluster_check_unmixed(volume->cluster, &roster, err);
    buffer_free(&roster);
    return rc;
}

int recover_promote(struct volume *volume, struct buffer *report, struct job *job,
                    struct error *err)
{
    struct commit_replay replay = replay_into(volume, job);
    int rc;

    if (!volume->shared.follower)
        return error_set(err, -EINVAL,
                         "%s is not a follower: it is a writer already, and can be mounted",
                         volume->shared.dir);
    if (volume->shared.started || volume->shared.access != VOLUME_WRITE)
        return error_set(err, -EBUSY, "%s is mounted; unmount it first", volume->shared.dir);
    cluster_probe(volume->cluster, job_cancel(job));
    rc = key_defer_to_labels(volume, err);
    if (rc == 0)
        rc = catch_up(&replay, err);
    if (rc == 0)
        rc = check_unmixed(volume, job, err);
    if (rc < 0)
        return rc;
    rc = take_over(volume, &replay, false, true, err);
    if (rc == 0)
        rc = volume_flush(volume, err);
    if (rc < 0)
        return volume->shared.follower ? explain_half_done(volume, err) : rc;
    describe_tree(volume, &replay, report);
    announce(volume, report, job);
    return 0;
}

int recover_check_release(struct volume *volume, struct job *job, struct error *err)
{
    uint32_t missing;

    if (!volume_is_writer(&volume->shared) || !fence_keeps_rollback(volume->fence))
        return 0;
    cluster_probe(volume->cluster, job_cancel(job));
    missing = damage_missing_nodes(volume);
    if (missing == 0)
        return 0;
    return error_set(
        err, -EHOSTUNREACH,
        "%u node%s missing, so a commit that was passed over may be whole even if it cannot be "
        "read now. Nothing was changed. Bring the nodes back, and see 'liquidfsck --list-commits "
        "NODE...'. Or add --force to give those commits up for good",
        missing, missing == 1 ? " is" : "s are");
}

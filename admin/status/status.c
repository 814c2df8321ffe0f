#include "admin/status/status.h"

#include <math.h>
#include <unistd.h>

#include "admin/status/growth.h"
#include "cluster/counting.h"
#include "cluster/goal.h"
#include "repair/backlog.h"
#include "repair/gc/collector.h"
#include "util/local_disk.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/text.h"
#include "volume/files/files.h"
#include "volume/parts.h"

double status_seconds(int64_t ms)
{
    return ms == INT64_MAX ? INFINITY : (double)ms / SECOND_MS;
}

/* Thin means beyond what repair on schedule lets happen: for lazy repair, halfway from its target
 * to its limit, and for prompt repair, more than new objects may lack. */
static bool is_thin(const struct group_backlog *group, const struct margin *margin)
{
    const struct code *code = &group->state->code;
    const struct repair_plan *plan = &group->plan;
    uint32_t absent = code->n - margin->available;

    if (absent > 0 && margin->nodes == 0)
        return true;
    return absent >
           (plan->prompt ? 2.0 * (code->n - code->k) / 3 : (plan->target + plan->limit) / 2);
}

static void count_margin(struct object_counts *counts, const struct margin *margin)
{
    counts->min_fragments = MIN(counts->min_fragments, margin->available);
    counts->margin_nodes = MIN(counts->margin_nodes, margin->nodes);
    counts->margin_domains = MIN(counts->margin_domains, margin->domains);
}

static void count_entry(struct object_counts *counts, const struct group_backlog *group,
                        const struct backlog_entry *entry)
{
    const struct margin *margin = &entry->margin;
    uint64_t *unreadable = entry->class == CLASS_LOG ? &counts->unreadable_metadata
                           : margin->lost            ? &counts->lost
                                                     : &counts->unavailable;

    count_margin(counts, margin);
    counts->total += entry->objects;
    counts->degraded += margin->available < group->state->code.n ? entry->objects : 0;
    counts->at_risk += is_thin(group, margin) ? entry->objects : 0;
    counts->queued += backlog_is_queued(entry) ? entry->objects : 0;
    counts->moving += group->emptying ? entry->objects : 0;
    counts->blocked += entry->work == WORK_BLOCKED ? entry->objects : 0;
    *unreadable += margin->reachable && !margin->withheld ? 0 : entry->objects;
    counts->on_former_nodes +=
        !margin->readable && margin->reachable && !margin->withheld ? entry->objects : 0;
    counts->withheld += margin->withheld && entry->class != CLASS_LOG ? entry->objects : 0;
}

/* An entry that depends on former nodes may have objects that are too new for them. */
static void count_by_age(struct meta *meta, struct object_counts *counts,
                         const struct group_backlog *group, const struct backlog_entry *entry)
{
    struct backlog_entry older = *entry, newer = *entry;
    struct cohort cohort;

    newer.objects = 0;
    newer.work = WORK_BLOCKED;
    if (entry->margin.reachable && !entry->margin.readable && entry->class != CLASS_LOG &&
        meta_cohort_get(meta, entry->cohort, &cohort) == 0)
        meta_cohort_count_newer(meta, cohort.id,
                                margin_reach(group->state, &cohort.missing, &newer.margin),
                                &newer.objects);
    newer.objects = MIN(newer.objects, entry->objects);
    older.objects -= newer.objects;
    count_entry(counts, group, &older);
    if (newer.objects > 0)
        count_entry(counts, group, &newer);
}

/* A current group counts with the object that would be written next, so an empty one has a margin
 * too. */
static struct object_counts count_objects(struct meta *meta, const struct group_backlog *groups,
                                          size_t count)
{
    struct object_counts counts = { .min_fragments = UINT32_MAX,
                                    .margin_nodes = UINT32_MAX,
                                    .margin_domains = UINT32_MAX };

    for (const struct group_backlog *group = groups; group < groups + count; group++) {
        if (group->state->current) {
            struct margin next = margin_of(group->state, &(struct slots){ 0 });

            count_margin(&counts, &next);
        }
        for (size_t i = 0; i < group->count; i++)
            count_by_age(meta, &counts, group, &group->entries[i]);
    }
    return counts.min_fragments == UINT32_MAX ? (struct object_counts){ 0 } : counts;
}

/* The first bar is the whole objects; the others share the range down to the worst. */
static void fill_histogram(struct group_status *status, const struct group_backlog *group)
{
    uint32_t n = group->state->code.n, worst = status->objects.min_fragments;
    uint32_t width = (uint32_t)div_round_up(MAX(n - worst, 1), HISTOGRAM_BARS - 1);

    if (!group->state->current && group->count == 0)
        return;
    for (int64_t high = n, low = n; high >= worst; high = low - 1, low = MAX(low - width, worst)) {
        struct histogram_bar *bar = &status->bars[status->bar_count++];

        bar->min_fragments = (uint32_t)low;
        bar->max_fragments = (uint32_t)high;
        for (size_t i = 0; i < group->count; i++) {
            uint32_t available = group->entries[i].margin.available;

            bar->objects += available >= low && available <= high ? group->entries[i].objects : 0;
        }
    }
}

/* Lazy repair plans for `target` fragments to be away. Beyond that, it has nowhere to write. */
static bool lacks_nodes(const struct group_backlog *group)
{
    return (group->state->current || group->count > 0) &&
           slots_count(&group->state->gone) + slots_count(&group->state->failing) >
               group->plan.target;
}

/* A group with a fatal disk counts nodes, which will do only where there are too few disks. */
static bool misses_survive(const struct group_state *group, struct survive survive)
{
    return !group_survives(group, survive) ||
           (survive.count > 0 && group->sharing.fatal > 0 && group->sharing.disks > survive.count);
}

static void take_groups(struct meta *meta, struct volume_status *status,
                        const struct backlog *backlog)
{
    const struct group_state *main = goal_main_group(backlog->states, backlog->count);

    status->group_count = backlog->count;
    status->groups = xcalloc(backlog->count, sizeof(*status->groups));
    for (size_t g = 0; g < backlog->count; g++) {
        const struct group_backlog *group = &backlog->groups[g];

        status->groups[g] = (struct group_status){
            .number = group->state->number,
            .domains = group->state->domain_count,
            .class = group->state->class,
            .current = group->state->current,
            .emptying = group->emptying,
            .code = group->state->code,
            .bytes = group->total_bytes,
            .objects = count_objects(meta, group, 1),
        };
        fill_histogram(&status->groups[g], group);
    }
    status->objects = count_objects(meta, backlog->groups, backlog->count);
    if (!main)
        return;
    status->nodes.domains = main->domain_count;
    status->misses_survive = misses_survive(main, status->survive);
    status->nodes.on_disks = main->sharing;
    status->nodes.in_domains = sharing_of(main->domains, main->code.n, code_tolerance(&main->code));
}

static void count_node(struct node_counts *nodes, const struct peer *peer)
{
    /* A replaced node that still has something to give is not yet free to unplug. */
    nodes->leaving += peer->role == ROLE_LEAVING || (peer->role == ROLE_RETIRED && peer->needed);
    nodes->retired += peer->role == ROLE_RETIRED && !peer->needed;
    nodes->spare += peer->role == ROLE_SPARE && peer->condition == CONDITION_UP;
    nodes->unheard +=
        peer->needed && (peer->condition != CONDITION_UP || peer->read_refusal != REFUSAL_NONE);
    if (peer->role != ROLE_MEMBER && peer->role != ROLE_LEAVING)
        return;
    nodes->up += peer->condition == CONDITION_UP;
    nodes->suspect += peer->condition == CONDITION_SUSPECT;
    nodes->lost += peer->condition == CONDITION_LOST;
    nodes->blank += peer->trouble == TROUBLE_BLANK;
    nodes->foreign += peer->trouble == TROUBLE_FOREIGN;
    nodes->full += refusal_is_for_room(peer->write_refusal);
    nodes->unwritable +=
        peer->write_refusal != REFUSAL_NONE && !refusal_is_for_room(peer->write_refusal);
    nodes->unreadable += peer->read_refusal != REFUSAL_NONE;
    nodes->bad_symbols += peer->bad_symbols;
}

static void take_nodes(struct cluster *cluster, struct volume_status *status)
{
    status->peers = cluster_peers(cluster, &status->peer_count);
    for (size_t i = 0; i < status->peer_count; i++)
        count_node(&status->nodes, &status->peers[i]);
}

/* The bound for the repair that is configured, not for the one that the goal would like. */
static double mttdl_years(const struct settings *settings, const struct group_backlog *group)
{
    double life_ms = (double)settings->node_life_ms, cap = (double)settings->repair_max_rate;
    double rate = (double)settings->repair_rate, byte_ms = (double)group->total_bytes * SECOND_MS;
    double fastest_ms = cap > 0 ? byte_ms / cap : 0;
    bool fixed = settings->repair_mode == REPAIR_MODE_FIXED;

    if (fixed && (rate > 0 || !group->plan.prompt)) {
        double cycle_ms = rate > 0 ? byte_ms / rate : group->plan.fixed_cycle_ms;

        return plan_fixed_mttdl_years(&group->plan, life_ms, fmax(cycle_ms, fastest_ms));
    }
    if (fastest_ms > plan_assumed_pass_ms(settings->node_life_ms))
        return plan_mttdl_years(&group->plan, life_ms, fastest_ms);
    return group->plan.mttdl_years;
}

static void take_pace(const struct settings *settings, struct repair_status *repair,
                      const struct backlog *backlog)
{
    double losses_a_year = 0, fatal_disk_years = INFINITY;

    for (const struct group_backlog *g = backlog->groups; g < backlog->groups + backlog->count;
         g++) {
        bool paced = isfinite(g->pace.bytes_per_second);

        repair->full_speed |= !paced;
        repair->rate_bytes_per_second += paced ? g->pace.bytes_per_second : 0;
        repair->done_in_seconds =
            fmax(repair->done_in_seconds, status_seconds(backlog_wait_ms(g, g->queued_bytes)));
        repair->backlog_bytes += g->queued_bytes;
        repair->needs_nodes |= lacks_nodes(g);
        repair->lazy |= g->state->current && !g->plan.prompt;
        if (!g->state->current && g->count == 0)
            continue;
        losses_a_year += 1 / mttdl_years(settings, g);
        fatal_disk_years = fmin(fatal_disk_years, goal_fatal_disk_years(settings, g->state));
    }
    repair->has_fatal_disk = isfinite(fatal_disk_years);
    repair->mttdl_years = fmin(1 / (losses_a_year + 1 / fatal_disk_years), 1e300);
}

static enum repair_state repair_state(const struct volume_status *status)
{
    const struct repairer_status *repairer = &status->repair.repairer;
    bool queued = status->objects.queued > 0;

    if (repairer->working)
        return repairer->yielding ? REPAIR_YIELDING : REPAIR_REPAIRING;
    if (repairer->failure[0] || (!queued && status->objects.blocked > 0))
        return REPAIR_STUCK;
    if (!queued)
        return status->objects.degraded > 0 ? REPAIR_WAITING : REPAIR_IDLE;
    if (!status->mounted)
        return REPAIR_PAUSED;
    if (repairer->yielding)
        return REPAIR_YIELDING;
    return status->repair.full_speed ? REPAIR_REPAIRING : REPAIR_WAITING;
}

/* Work that is paced ends when its schedule says. The rest is timed as it goes. */
static void take_rebuild(struct repair_status *repair)
{
    const struct rebuild_progress *rebuild = &repair->repairer.rebuild;
    bool is_paced =
        !repair->full_speed && !repair->repairer.commanded && repair->done_in_seconds > 0;

    repair->rebuilt_share = repair->rebuild_left_seconds = NAN;
    if (rebuild->total_bytes == 0)
        return;
    repair->rebuilt_share = 1 - (double)rebuild->left_bytes / (double)rebuild->total_bytes;
    if (is_paced && isfinite(repair->done_in_seconds))
        repair->rebuild_left_seconds = repair->done_in_seconds;
    else if (!is_paced && rebuild->bytes_per_second > 0)
        repair->rebuild_left_seconds = (double)rebuild->left_bytes / rebuild->bytes_per_second;
}

static void take_repair(struct repairer *repairer, struct settings *settings,
                        struct volume_status *status, const struct backlog *backlog)
{
    struct repair_status *repair = &status->repair;
    int64_t scrub_ms = settings->scrub_interval_ms;

    repairer_status(repairer, &repair->repairer);
    take_pace(settings, repair, backlog);
    repair->state = repair_state(status);
    repair->fixed = settings->repair_mode == REPAIR_MODE_FIXED;
    repair->goal_years = settings->durability_years;
    repair->goal_is_given = settings_is_given(settings, "durability");
    repair->goal_is_met = repair->mttdl_years >= 0.99 * repair->goal_years;
    repair->lost_after_ms = settings->lost_after_ms;
    take_rebuild(repair);
    status->scrub_overdue =
        scrub_ms > 0 && !status->follower &&
        repair->repairer.scrub.oldest_ms > scrub_ms + MAX(scrub_ms / 2, 5 * SECOND_MS);
}

static void take_writing(struct staging *staging, struct publisher *publisher,
                         const struct settings *settings, struct volume_status *status)
{
    int64_t patience_ms = MAX(10 * settings->commit_interval_ms, 10 * MINUTE_MS);

    staging_status(staging, &status->staging);
    publisher_status(publisher, &status->commit);
    status->commit_overdue = status->commit.pending_ms > patience_ms;
    status->writer_quiet = status->follower && settings->writer_quiet_ms > 0 &&
                           status->commit.age_ms > settings->writer_quiet_ms;
}

static int take_space(struct meta *meta, struct cluster *cluster, struct staging *staging,
                      struct collector *collector, struct volume_status *status, struct error *err)
{
    struct space_status *space = &status->space;
    struct meta_totals totals;
    int rc = meta_totals(meta, &totals);

    if (rc < 0)
        return meta_explain(meta, rc, err);
    staging_space(staging, &space->total_bytes, &space->free_bytes);
    collector_reason(collector, space->garbage_reason, sizeof(space->garbage_reason));
    status->inodes = totals.inodes;
    space->known = cluster_space(cluster).known;
    cluster_keeps_deleted(cluster, &space->kept_bytes);
    space->live_bytes = totals.live_bytes;
    space->dead_bytes = totals.size_bytes - totals.live_bytes;
    space->packed_bytes = totals.packed_bytes;
    space->compression_ratio =
        totals.packed_bytes ? (double)totals.size_bytes / (double)totals.packed_bytes : 1;
    space->garbage_bytes = totals.garbage_bytes * status->code.k;
    return 0;
}

static void take_growth(struct shared_state *shared, struct space_status *space)
{
    double growth =
        space->known ? growth_bytes_per_day(shared, space->total_bytes - space->free_bytes) : 0;

    space->growth_bytes_per_day = growth;
    space->days_until_full = growth > 0 ? (double)space->free_bytes / growth : INFINITY;
}

/* Staged data is no obstacle, since it makes room as it goes to the nodes. */
static void take_local_disk(const struct shared_state *shared, struct volume_status *status)
{
    uint64_t staged_bytes = status->staging.staged_bytes + status->staging.settling_bytes;
    uint64_t kept_bytes = local_disk_kept_bytes(shared->os, shared->dir);
    uint64_t needed_bytes = MIB + kept_bytes - MIN(kept_bytes, staged_bytes);
    char *staging_dir = xasprintf("%s/staging", shared->dir);
    int rc =
        local_disk_check_mounted(shared->os, shared->dir, shared->lock_fd, &status->local_disk);

    if (rc == 0)
        rc = meta_check_disk(shared->meta, needed_bytes, &status->local_disk);
    if (rc == 0 && os_access(shared->os, staging_dir, F_OK) == 0)
        local_disk_check(shared->os, staging_dir, 0, &status->local_disk);
    free(staging_dir);
}

static int take_figures(struct volume *volume, struct volume_status *status, struct error *err)
{
    struct settings *settings = &volume->shared.settings;
    struct backlog *backlog;
    int rc;

    take_nodes(volume->cluster, status);
    rc = repairer_backlog(volume->repairer, &backlog, err);
    if (rc < 0)
        return rc;
    take_groups(volume->shared.meta, status, backlog);
    take_repair(volume->repairer, settings, status, backlog);
    backlog_free(backlog);
    take_writing(volume->staging, volume->publisher, settings, status);
    take_local_disk(&volume->shared, status);
    status->key_file = config_key_file_state(volume->config);
    for (enum hook_kind kind = 0; kind < HOOK_COUNT; kind++)
        status->hook_failures[kind] = hook_failure(&volume->shared, kind);
    rc = take_space(volume->shared.meta, volume->cluster, volume->staging, volume->collector,
                    status, err);
    take_growth(&volume->shared, &status->space);
    return rc < 0 ? rc : snapshots_status(volume->snapshots, &status->snapshots, err);
}

int status_take(struct volume *volume, struct volume_status *status, struct error *err)
{
    int rc;

    *status = (struct volume_status){
        .dir = volume->shared.dir,
        .target = shell_quote(volume->shared.dir),
        .wall_ms = os_wall_ms(volume->shared.os),
        .id = *meta_volume_id(volume->shared.meta),
        .follower = volume->shared.follower,
        .mounted = volume->shared.started,
        .encrypted = keyring_is_encrypted(volume->shared.keys),
        .code = cluster_code(volume->cluster),
        .survive = cluster_survive(volume->cluster),
        .small_member = cluster_small_member(volume->cluster),
        .labels = relabel_counts(volume->cluster),
        .cache = files_cache_status(volume->files),
    };
    rc = take_figures(volume, status, err);
    if (rc == 0)
        status_judge(status);
    else
        status_judge_failure(status, err);
    alerts_recall(&status->alerts, volume->shared.meta);
    return rc;
}

void status_free(struct volume_status *status)
{
    for (size_t i = 0; i < status->warning_count; i++)
        free(status->warnings[i]);
    free(status->warnings);
    for (enum hook_kind kind = 0; kind < HOOK_COUNT; kind++)
        free(status->hook_failures[kind]);
    alerts_free(&status->alerts);
    free(status->target);
    free(status->summary);
    free(status->consequence);
    free(status->action);
    free(status->groups);
    free(status->peers);
}

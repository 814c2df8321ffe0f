#include "admin/status/status.h"

#include <math.h>

#include "cluster/goal.h"
#include "commit/publisher.h"
#include "repair/backlog.h"
#include "repair/gc/collector.h"
#include "repair/repairer.h"
#include "staging/staging.h"
#include "util/clock.h"
#include "util/json.h"
#include "util/mem.h"

#define HISTOGRAM_BARS 6

/* The objects of one group, or of all. */
struct census {
    uint64_t total, degraded, unavailable, lost, queued, moving, blocked, thin;
    uint64_t damaged_log;
    uint32_t min_fragments, survives_nodes, survives_domains;
};

static const struct census empty_census = { .min_fragments = UINT32_MAX,
                                            .survives_nodes = UINT32_MAX,
                                            .survives_domains = UINT32_MAX };

const char *status_class_name(enum object_class class)
{
    return class == CLASS_SMALL ? "small" : class == CLASS_LOG ? "metadata" : "data";
}

static double seconds(int64_t ms)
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

static void count_margin(struct census *census, const struct margin *margin)
{
    census->min_fragments = MIN(census->min_fragments, margin->available);
    census->survives_nodes = MIN(census->survives_nodes, margin->nodes);
    census->survives_domains = MIN(census->survives_domains, margin->domains);
}

static void count_entry(struct census *census, const struct group_backlog *group,
                        const struct backlog_entry *entry)
{
    const struct margin *margin = &entry->margin;
    uint64_t *unreadable = entry->class == CLASS_LOG ? &census->damaged_log
                           : margin->lost            ? &census->lost
                                                     : &census->unavailable;

    count_margin(census, margin);
    census->total += entry->objects;
    census->degraded += margin->available < group->state->code.n ? entry->objects : 0;
    census->thin += is_thin(group, margin) ? entry->objects : 0;
    census->queued += backlog_is_queued(entry) ? entry->objects : 0;
    census->moving += group->state->current ? 0 : entry->objects;
    census->blocked += entry->work == WORK_BLOCKED ? entry->objects : 0;
    *unreadable += margin->reachable ? 0 : entry->objects;
}

/* A current group counts with the object that would be written next, so an empty one has a margin
 * too. */
static void count_group(struct census *census, const struct group_backlog *group)
{
    if (group->state->current) {
        struct margin next = margin_of(group->state, &(struct slots){ 0 });

        count_margin(census, &next);
    }
    for (size_t i = 0; i < group->count; i++)
        count_entry(census, group, &group->entries[i]);
}

static void put_census(json_t *object, const struct census *census)
{
    bool any = census->min_fragments != UINT32_MAX;
    json_t *objects = json_put_object(object, "objects");
    json_t *margin = json_put_object(object, "margin");

    json_put_count(objects, "total", census->total);
    json_put_count(objects, "degraded", census->degraded);
    json_put_count(objects, "lost", census->lost);
    json_put_count(objects, "min_fragments", any ? census->min_fragments : 0);
    json_put_count(objects, "unavailable", census->unavailable);
    json_put_count(objects, "at_risk", census->thin);
    json_put_count(objects, "queued", census->queued);
    json_put_count(objects, "moving", census->moving);
    json_put_count(objects, "blocked", census->blocked);
    json_put_count(objects, "unreadable_metadata", census->damaged_log);
    json_put_count(margin, "nodes", any ? census->survives_nodes : 0);
    json_put_count(margin, "domains", any ? census->survives_domains : 0);
}

/* The first bar is the whole objects; the others share the range down to the worst. */
static void put_histogram(json_t *bars, const struct group_backlog *group, uint32_t worst)
{
    uint32_t n = group->state->code.n;
    uint32_t width = (uint32_t)div_round_up(MAX(n - MIN(worst, n), 1), HISTOGRAM_BARS - 1);

    for (int64_t high = n, low = n; high >= worst; high = low - 1, low = MAX(low - width, worst)) {
        json_t *bar = json_object();
        uint64_t objects = 0;

        for (size_t i = 0; i < group->count; i++) {
            uint32_t available = group->entries[i].margin.available;

            objects += available >= low && available <= high ? group->entries[i].objects : 0;
        }
        json_put_count(bar, "min_fragments", (uint64_t)low);
        json_put_count(bar, "max_fragments", (uint64_t)high);
        json_put_count(bar, "objects", objects);
        json_array_append_new(bars, bar);
    }
}

static void put_code(json_t *object, const struct code *code)
{
    json_put_count(object, "n", code->n);
    json_put_count(object, "k", code->k);
    json_put_text(object, "kind", code->kind == CODEC_RAPTORQ ? "raptorq" : "reed-solomon");
}

/* Lazy repair plans for `target` fragments to be away. Beyond that, it has nowhere to write. */
static bool lacks_nodes(const struct group_backlog *group)
{
    return (group->state->current || group->count > 0) &&
           slots_count(&group->state->gone) > group->plan.target;
}

static json_t *describe_group(const struct group_backlog *group)
{
    struct census census = empty_census;
    json_t *object = json_object();

    count_group(&census, group);
    json_put_count(object, "number", group->state->number);
    json_put_text(object, "class", status_class_name(group->state->class));
    json_object_set_new(object, "current", json_boolean(group->state->current));
    put_code(json_put_object(object, "code"), &group->state->code);
    json_put_count(object, "domains", group->state->domain_count);
    json_put_count(object, "bytes", group->total_bytes);
    put_census(object, &census);
    put_histogram(json_put_array(object, "histogram"), group, census.min_fragments);
    return object;
}

static void put_objects(json_t *status, const struct backlog *backlog)
{
    const struct group_state *main = goal_main_group(backlog->states, backlog->count);
    struct census census = empty_census;
    json_t *groups = json_put_array(status, "groups");

    for (size_t g = 0; g < backlog->count; g++) {
        count_group(&census, &backlog->groups[g]);
        json_array_append_new(groups, describe_group(&backlog->groups[g]));
    }
    put_census(status, &census);
    json_put_count(json_at(status, "nodes"), "domains", main ? main->domain_count : 0);
}

static void put_nodes(struct volume *volume, json_t *nodes)
{
    uint64_t conditions[CONDITION_LOST + 1] = { 0 }, roles[ROLE_RETIRED + 1] = { 0 };
    uint64_t blank = 0, foreign = 0, full = 0, bad_symbols = 0;
    size_t count;
    struct peer *peers = cluster_peers(volume, &count);

    for (const struct peer *peer = peers; peer < peers + count; peer++) {
        /* A replaced node that still has something to give is not yet free to unplug. */
        if (peer->role == ROLE_RETIRED && peer->needed)
            roles[ROLE_LEAVING]++;
        else if (peer->role != ROLE_SPARE || peer->condition == CONDITION_UP)
            roles[peer->role]++;
        if (peer->role != ROLE_MEMBER && peer->role != ROLE_LEAVING)
            continue;
        conditions[peer->condition]++;
        blank += peer->trouble == TROUBLE_BLANK;
        foreign += peer->trouble == TROUBLE_FOREIGN;
        full += peer->full;
        bad_symbols += peer->bad_symbols;
    }
    free(peers);
    json_put_count(nodes, "up", conditions[CONDITION_UP]);
    json_put_count(nodes, "suspect", conditions[CONDITION_SUSPECT]);
    json_put_count(nodes, "lost", conditions[CONDITION_LOST]);
    json_put_count(nodes, "blank", blank);
    json_put_count(nodes, "foreign", foreign);
    json_put_count(nodes, "full", full);
    json_put_count(nodes, "spare", roles[ROLE_SPARE]);
    json_put_count(nodes, "leaving", roles[ROLE_LEAVING]);
    json_put_count(nodes, "retired", roles[ROLE_RETIRED]);
    json_put_count(nodes, "bad_symbols", bad_symbols);
}

/* The bound for the repair that is configured, not for the one that the goal would like. */
static double mttdl_years(struct volume *volume, const struct group_backlog *group)
{
    const struct settings *settings = &volume->settings;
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

static void put_pace(struct volume *volume, json_t *repair, const struct backlog *backlog)
{
    double rate = 0, done_in = 0, losses_a_year = 0;
    bool full_speed = false, lazy = false, short_of_nodes = false;
    uint64_t queued_bytes = 0;

    for (const struct group_backlog *g = backlog->groups; g < backlog->groups + backlog->count;
         g++) {
        bool paced = isfinite(g->pace.bytes_per_second);

        full_speed |= !paced;
        rate += paced ? g->pace.bytes_per_second : 0;
        done_in = fmax(done_in, seconds(backlog_wait_ms(g, g->queued_bytes)));
        queued_bytes += g->queued_bytes;
        short_of_nodes |= lacks_nodes(g);
        lazy |= g->state->current && !g->plan.prompt;
        if (g->state->current || g->count > 0)
            losses_a_year += 1 / mttdl_years(volume, g);
    }
    json_put_real(repair, "rate_bytes_per_second", rate);
    json_put_real(repair, "mttdl_years", fmin(1 / losses_a_year, 1e300));
    json_put_real(repair, "goal_years", volume->settings.durability_years);
    json_put_count(repair, "backlog_bytes", queued_bytes);
    json_put_real(repair, "done_in_seconds", done_in);
    json_object_set_new(repair, "full_speed", json_boolean(full_speed));
    json_object_set_new(repair, "lazy", json_boolean(lazy));
    json_object_set_new(repair, "needs_nodes", json_boolean(short_of_nodes));
}

static const char *repair_state(const json_t *status, const struct repairer_status *repairer)
{
    bool queued = json_count_at(status, "objects.queued") > 0;

    if (repairer->working)
        return repairer->yielding ? "yielding" : "repairing";
    if (repairer->failure[0] || (!queued && json_count_at(status, "objects.blocked") > 0))
        return "stuck";
    if (!queued)
        return "idle";
    if (!json_flag_at(status, "mounted"))
        return "paused";
    if (repairer->yielding)
        return "yielding";
    return json_flag_at(status, "repair.full_speed") ? "repairing" : "waiting";
}

static void put_repair(struct volume *volume, json_t *status, const struct backlog *backlog)
{
    json_t *repair = json_put_object(status, "repair");
    struct repairer_status repairer;

    repairer_status(volume, &repairer);
    put_pace(volume, repair, backlog);
    json_put_text(repair, "state", repair_state(status, &repairer));
    json_put_text(repair, "policy",
                  volume->settings.repair_mode == REPAIR_MODE_FIXED ? "fixed" : "regulated");
    json_put_count(repair, "objects", repairer.totals.objects);
    json_put_count(repair, "read_bytes", repairer.totals.read_bytes);
    json_put_count(repair, "written_bytes", repairer.totals.written_bytes);
    json_put_count(repair, "scrubbed_bytes", repairer.totals.scrubbed_bytes);
    json_put_real(repair, "lost_after_seconds", seconds(volume->settings.lost_after_ms));
    json_put_text(repair, "failure", repairer.failure);
}

static void put_writing(struct volume *volume, json_t *status)
{
    json_t *commit = json_put_object(status, "commit");
    int64_t patience_ms = MAX(10 * volume->settings.commit_interval_ms, 10 * MINUTE_MS);
    struct publisher_status publisher;
    struct staging_status staging;

    staging_status(volume, &staging);
    publisher_status(volume, &publisher);
    json_put_count(status, "staged_bytes", staging.staged_bytes);
    json_put_count(status, "settling_bytes", staging.settling_bytes);
    json_put_text(status, "upload_failure", staging.stalled);
    json_put_count(commit, "generation", publisher.generation);
    json_put_count(commit, "sequence", publisher.sequence);
    json_put_real(commit, "age_seconds", seconds(publisher.age_ms));
    json_put_real(commit, "pending_seconds", seconds(publisher.pending_ms));
    json_object_set_new(commit, "overdue", json_boolean(publisher.pending_ms > patience_ms));
    json_object_set_new(commit, "stale", json_boolean(publisher.stale));
    json_put_text(commit, "failure", publisher.stalled);
}

static int put_space(struct volume *volume, json_t *status, struct error *err)
{
    json_t *space = json_put_object(status, "space");
    uint64_t total_bytes, free_bytes;
    struct meta_totals totals;
    char reason[256];
    int rc = meta_totals(volume->meta, &totals);

    if (rc < 0)
        return meta_explain(volume->meta, rc, err);
    staging_space(volume, &total_bytes, &free_bytes);
    collector_reason(volume, reason, sizeof(reason));
    json_put_count(status, "inodes", totals.inodes);
    json_object_set_new(space, "known", json_boolean(cluster_space(volume).known));
    json_put_count(space, "total_bytes", total_bytes);
    json_put_count(space, "free_bytes", free_bytes);
    json_put_count(space, "live_bytes", totals.live_bytes);
    json_put_count(space, "dead_bytes", totals.size_bytes - totals.live_bytes);
    json_put_count(space, "packed_bytes", totals.packed_bytes);
    json_put_real(space, "compression_ratio",
                  totals.packed_bytes ? (double)totals.size_bytes / (double)totals.packed_bytes
                                      : 1);
    json_put_count(space, "garbage_bytes", totals.garbage_bytes * cluster_code(volume).k);
    json_put_text(space, "garbage_reason", reason);
    return 0;
}

int status_take(struct volume *volume, json_t *status, struct error *err)
{
    struct code code = cluster_code(volume);
    struct backlog *backlog;
    int rc = repairer_backlog(volume, &backlog, err);

    if (rc < 0)
        return rc;
    json_put_text(status, "health", "");
    json_put_text(status, "volume", volume->dir);
    json_put_text(status, "id", id_hex(meta_volume_id(volume->meta)).text);
    json_put_text(status, "role", volume->follower ? "follower" : "writer");
    json_object_set_new(status, "mounted", json_boolean(volume->started));
    json_object_set_new(status, "encrypted", json_boolean(keyring_is_encrypted(volume->keys)));
    put_code(json_put_object(status, "code"), &code);
    put_nodes(volume, json_put_object(status, "nodes"));
    put_objects(status, backlog);
    put_repair(volume, status, backlog);
    backlog_free(backlog);
    put_writing(volume, status);
    rc = put_space(volume, status, err);
    status_judge(status);
    return rc;
}

/* A status as JSON. A key that was released never changes. */
#include "util/json.h"

#include <math.h>

#include "admin/status/status.h"
#include "util/units.h"

const char *const health_names[] = {
    [HEALTH_OK] = "ok",
    [HEALTH_AT_RISK] = "at-risk",
    [HEALTH_DATA_LOST] = "data-lost",
};

const char *const repair_state_names[] = {
    [REPAIR_IDLE] = "idle",           [REPAIR_WAITING] = "waiting", [REPAIR_YIELDING] = "yielding",
    [REPAIR_REPAIRING] = "repairing", [REPAIR_PAUSED] = "paused",   [REPAIR_STUCK] = "stuck",
};

const char *status_class_name(enum object_class class)
{
    return class == CLASS_SMALL ? "small" : class == CLASS_LOG ? "metadata" : "data";
}

static void put_flag(json_t *object, const char *key, bool flag)
{
    json_object_set_new(object, key, json_boolean(flag));
}

/* Null for 0. */
static void put_time(json_t *object, const char *key, int64_t wall_ms)
{
    json_object_set_new(object, key,
                        wall_ms ? json_string(units_timestamp(wall_ms).text) : json_null());
}

static void put_code(json_t *object, const struct code *code)
{
    json_put_count(object, "n", code->n);
    json_put_count(object, "k", code->k);
    json_put_text(object, "kind", code->kind == CODEC_RAPTORQ ? "raptorq" : "reed-solomon");
}

static void put_survive(json_t *object, struct survive survive)
{
    json_put_count(object, "disks", survive.domains ? 0 : survive.count);
    json_put_count(object, "domains", survive.domains ? survive.count : 0);
}

static void put_nodes(json_t *object, const struct node_counts *nodes)
{
    json_put_count(object, "up", nodes->up);
    json_put_count(object, "suspect", nodes->suspect);
    json_put_count(object, "lost", nodes->lost);
    json_put_count(object, "blank", nodes->blank);
    json_put_count(object, "foreign", nodes->foreign);
    json_put_count(object, "full", nodes->full);
    json_put_count(object, "unreadable", nodes->unreadable);
    json_put_count(object, "unwritable", nodes->unwritable);
    json_put_count(object, "spare", nodes->spare);
    json_put_count(object, "leaving", nodes->leaving);
    json_put_count(object, "retired", nodes->retired);
    json_put_count(object, "bad_symbols", nodes->bad_symbols);
    json_put_count(object, "domains", nodes->domains);
}

static void put_objects_and_margin(json_t *parent, const struct object_counts *counts)
{
    json_t *objects = json_put_object(parent, "objects");
    json_t *margin = json_put_object(parent, "margin");

    json_put_count(objects, "total", counts->total);
    json_put_count(objects, "degraded", counts->degraded);
    json_put_count(objects, "lost", counts->lost);
    json_put_count(objects, "min_fragments", counts->min_fragments);
    json_put_count(objects, "unavailable", counts->unavailable);
    json_put_count(objects, "at_risk", counts->at_risk);
    json_put_count(objects, "queued", counts->queued);
    json_put_count(objects, "moving", counts->moving);
    json_put_count(objects, "blocked", counts->blocked);
    json_put_count(objects, "unreadable_metadata", counts->unreadable_metadata);
    json_put_count(margin, "nodes", counts->margin_nodes);
    json_put_count(margin, "domains", counts->margin_domains);
}

static json_t *describe_group(const struct group_status *group)
{
    json_t *object = json_object(), *histogram;

    json_put_count(object, "number", group->number);
    json_put_text(object, "class", status_class_name(group->class));
    put_flag(object, "current", group->current);
    put_flag(object, "may_stay", !group->current && !group->emptying);
    put_code(json_put_object(object, "code"), &group->code);
    json_put_count(object, "domains", group->domains);
    json_put_count(object, "bytes", group->bytes);
    put_objects_and_margin(object, &group->objects);
    histogram = json_put_array(object, "histogram");
    for (size_t i = 0; i < group->bar_count; i++) {
        json_t *bar = json_object();

        json_put_count(bar, "min_fragments", group->bars[i].min_fragments);
        json_put_count(bar, "max_fragments", group->bars[i].max_fragments);
        json_put_count(bar, "objects", group->bars[i].objects);
        json_array_append_new(histogram, bar);
    }
    return object;
}

static void put_repair(json_t *object, const struct repair_status *repair)
{
    const struct repair_totals *totals = &repair->repairer.totals;

    json_put_real(object, "rate_bytes_per_second", repair->rate_bytes_per_second);
    json_put_real(object, "mttdl_years", repair->mttdl_years);
    json_put_real(object, "goal_years", repair->goal_years);
    json_put_count(object, "backlog_bytes", repair->backlog_bytes);
    json_put_real(object, "done_in_seconds", repair->done_in_seconds);
    json_put_real(object, "rebuilt_percent", 100 * repair->rebuilt_share);
    json_put_real(object, "rebuild_left_seconds", repair->rebuild_left_seconds);
    put_flag(object, "goal_given", repair->goal_is_given);
    put_flag(object, "goal_met", repair->goal_is_met);
    put_flag(object, "full_speed", repair->full_speed);
    put_flag(object, "lazy", repair->lazy);
    put_flag(object, "needs_nodes", repair->needs_nodes);
    json_put_text(object, "state", repair_state_names[repair->state]);
    json_put_text(object, "policy", repair->fixed ? "fixed" : "regulated");
    json_put_count(object, "objects", totals->objects);
    json_put_count(object, "read_bytes", totals->read_bytes);
    json_put_count(object, "written_bytes", totals->written_bytes);
    json_put_count(object, "scrubbed_bytes", totals->scrubbed_bytes);
    json_put_real(object, "lost_after_seconds", status_seconds(repair->lost_after_ms));
    json_put_text(object, "failure", repair->repairer.failure);
}

static void put_scrub(json_t *object, const struct volume_status *status)
{
    const struct scrub_status *scrub = &status->repair.repairer.scrub;

    put_time(object, "time", scrub->ended_wall_ms);
    json_put_count(object, "objects", scrub->found.objects);
    json_put_count(object, "read_bytes", scrub->found.read_bytes);
    json_put_count(object, "bad_fragments", scrub->found.bad_fragments);
    json_put_count(object, "unreadable_objects", scrub->found.unreadable_objects);
    json_put_count(object, "unverified_objects", scrub->found.unverified_objects);
    json_put_real(object, "oldest_seconds",
                  scrub->has_unknown ? NAN : status_seconds(scrub->oldest_ms));
    put_flag(object, "overdue", status->scrub_overdue);
}

static void put_commit(json_t *object, const struct volume_status *status)
{
    const struct publisher_status *commit = &status->commit;

    json_put_count(object, "number", commit->number);
    json_put_count(object, "generation", commit->generation);
    json_put_count(object, "sequence", commit->sequence);
    json_put_real(object, "age_seconds", status_seconds(commit->age_ms));
    json_put_real(object, "pending_seconds", status_seconds(commit->pending_ms));
    put_flag(object, "overdue", status->commit_overdue);
    put_flag(object, "stale", commit->stale);
    put_flag(object, "went_back", commit->went_back);
    put_flag(object, "lost", commit->commit_lost);
    json_put_text(object, "failure", commit->stalled);
}

static void put_space(json_t *object, const struct space_status *space)
{
    put_flag(object, "known", space->known);
    json_put_count(object, "total_bytes", space->total_bytes);
    json_put_count(object, "free_bytes", space->free_bytes);
    json_put_count(object, "live_bytes", space->live_bytes);
    json_put_count(object, "dead_bytes", space->dead_bytes);
    json_put_count(object, "packed_bytes", space->packed_bytes);
    json_put_real(object, "compression_ratio", space->compression_ratio);
    json_put_real(object, "growth_bytes_per_day", space->growth_bytes_per_day);
    json_put_real(object, "days_until_full", space->days_until_full);
    json_put_count(object, "kept_bytes", space->kept_bytes);
    json_put_count(object, "garbage_bytes", space->garbage_bytes);
    json_put_text(object, "garbage_reason", space->garbage_reason);
}

static void put_snapshots(json_t *object, const struct snapshot_status *snapshots)
{
    json_put_count(object, "count", snapshots->count);
    json_put_count(object, "held_bytes", snapshots->held_bytes);
    json_object_set_new(object, "newest",
                        snapshots->count > 0
                            ? json_text(units_timestamp(snapshots->newest_wall_ms).text)
                            : json_null());
}

static void put_cache(json_t *object, const struct cache_status *cache)
{
    json_put_count(object, "memory_bytes", cache->memory_bytes);
    json_put_count(object, "read_bytes", cache->read_bytes);
    json_put_count(object, "hit_bytes", cache->hit_bytes);
    json_put_count(object, "read_ahead_bytes", cache->read_ahead_bytes);
    json_put_count(object, "disk_bytes", cache->disk_bytes);
    json_put_count(object, "disk_read_bytes", cache->disk_read_bytes);
    json_put_count(object, "node_read_bytes", cache->node_read_bytes);
}

static json_t *describe_alert(const struct volume_status *status, const struct alert *alert)
{
    json_t *object = json_object(), *nodes;

    json_put_text(object, "id", alert_ids[alert->kind]);
    json_put_text(object, "level", alert_level_names[alert->level]);
    json_put_text(object, "summary", alert->summary);
    json_put_text(object, "action", alert->action);
    put_time(object, "since", alert->since_wall_ms);
    put_flag(object, "acknowledged", alert->acknowledged);
    nodes = json_put_array(object, "nodes");
    for (size_t i = 0; i < status->peer_count; i++)
        if (number_set_has(&alert->nodes, status->peers[i].number))
            json_array_append_new(nodes, json_text(status->peers[i].location));
    return object;
}

void status_alerts_to_json(const struct volume_status *status, json_t *out)
{
    json_t *alerts = json_put_array(out, "alerts");

    for (size_t i = 0; i < status->alerts.count; i++)
        json_array_append_new(alerts, describe_alert(status, &status->alerts.items[i]));
}

void status_to_json(const struct volume_status *status, json_t *out)
{
    json_t *groups, *warnings;

    json_put_text(out, "health", health_names[status->health]);
    json_put_text(out, "volume", status->dir);
    json_put_text(out, "id", id_hex(&status->id).text);
    json_put_text(out, "role", status->follower ? "follower" : "writer");
    put_flag(out, "mounted", status->mounted);
    put_flag(out, "encrypted", status->encrypted);
    put_code(json_put_object(out, "code"), &status->code);
    put_survive(json_put_object(out, "survive"), status->survive);
    put_nodes(json_put_object(out, "nodes"), &status->nodes);
    groups = json_put_array(out, "groups");
    for (size_t i = 0; i < status->group_count; i++)
        json_array_append_new(groups, describe_group(&status->groups[i]));
    put_objects_and_margin(out, &status->objects);
    put_repair(json_put_object(out, "repair"), &status->repair);
    json_put_text(json_at(out, "repair"), "odds_caveat",
                  status->odds_caveat ? status->odds_caveat : "");
    put_scrub(json_put_object(out, "scrub"), status);
    put_commit(json_put_object(out, "commit"), status);
    json_put_count(out, "staged_bytes", status->staging.staged_bytes);
    json_put_count(out, "settling_bytes", status->staging.settling_bytes);
    json_put_text(out, "upload_failure", status->staging.stalled);
    put_space(json_put_object(out, "space"), &status->space);
    put_snapshots(json_put_object(out, "snapshots"), &status->snapshots);
    json_put_count(out, "inodes", status->inodes);
    json_put_text(out, "summary", status->summary);
    json_put_text(out, "consequence", status->consequence);
    json_put_text(out, "action", status->action);
    status_alerts_to_json(status, out);
    warnings = json_put_array(out, "warnings");
    for (size_t i = 0; i < status->warning_count; i++)
        json_array_append_new(warnings, json_text(status->warnings[i]));
    if (status->mounted)
        put_cache(json_put_object(out, "cache"), &status->cache);
}

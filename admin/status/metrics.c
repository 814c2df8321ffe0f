/* The status in the text format of Prometheus. A name that was released never changes. */
#include <math.h>

#include <stdio.h>

#include "admin/status/status.h"
#include "util/hash.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/table.h"
#include "util/text.h"

enum node_figure {
    NODE_UP,
    NODE_LATENCY,
    NODE_ERRORS,
    NODE_BAD_SYMBOLS,
    NODE_FREE,
};

static const struct {
    const char *name, *help;
} node_metrics[] = {
    [NODE_UP] = { "node_up", "Whether the node answers with its own label." },
    [NODE_LATENCY] = { "node_latency_seconds", "The node's recent time to answer." },
    [NODE_ERRORS] = { "node_errors_total", "Requests that the node failed." },
    [NODE_BAD_SYMBOLS] = { "node_bad_symbols_total", "Bad data that the node returned." },
    [NODE_FREE] = { "node_free_bytes", "Free space on the node's disk, if it tells." },
};

struct metrics_page {
    struct buffer *out;
    const char *volume;
};

static void put_header(struct metrics_page *page, const char *name, const char *help)
{
    const char *suffix = strrchr(name, '_');

    buffer_printf(page->out, "# HELP liquidfs_%s %s\n# TYPE liquidfs_%s %s\n", name, help, name,
                  suffix && strcmp(suffix, "_total") == 0 ? "counter" : "gauge");
}

static void put_label(struct buffer *out, const char *name, const char *value)
{
    char *printable = text_printable(value, strlen(value));

    buffer_printf(out, "%s=\"", name);
    for (const char *c = printable; *c; c++)
        buffer_printf(out, "%s%c", *c == '"' || *c == '\\' ? "\\" : "", *c);
    buffer_printf(out, "\"");
    free(printable);
}

/* `labels` is names and values in turn, ended by NULL; or NULL. */
static void put_sample(struct metrics_page *page, const char *name, const char *const *labels,
                       double value)
{
    buffer_printf(page->out, "liquidfs_%s{", name);
    put_label(page->out, "volume", page->volume);
    for (; labels && *labels; labels += 2) {
        buffer_printf(page->out, ",");
        put_label(page->out, labels[0], labels[1]);
    }
    buffer_printf(page->out, "} %.15g\n", value);
}

static void put_states(struct metrics_page *page, const char *name, const char *help,
                       size_t current, const char *const *states, size_t count)
{
    put_header(page, name, help);
    for (size_t i = 0; i < count; i++)
        put_sample(page, name, (const char *[]){ "state", states[i], NULL }, i == current);
}

static void put_metric(struct metrics_page *page, const char *name, double value, const char *help)
{
    put_header(page, name, help);
    put_sample(page, name, NULL, isfinite(value) ? value : 0);
}

static void put_volume(struct metrics_page *page, const struct volume_status *status)
{
    const struct repair_totals *totals = &status->repair.repairer.totals;
    const double year_seconds = YEAR_MS / (double)SECOND_MS;

    put_metric(page, "mounted", status->mounted, "Whether the volume is mounted.");
    put_metric(page, "margin_nodes", status->objects.margin_nodes,
               "Further node losses that the worst object survives.");
    put_metric(page, "margin_domains", status->objects.margin_domains,
               "The same in whole failure domains.");
    put_metric(page, "nodes_up", (double)status->nodes.up,
               "Nodes that answer with their own label.");
    put_metric(page, "nodes_suspect", (double)status->nodes.suspect,
               "Nodes missing for less than lost_after.");
    put_metric(page, "nodes_lost", (double)status->nodes.lost,
               "Nodes missing for longer, and not yet replaced.");
    put_metric(page, "nodes_unreadable", (double)status->nodes.unreadable,
               "Nodes that are up but refuse to serve fragments.");
    put_metric(page, "nodes_unwritable", (double)status->nodes.unwritable,
               "Nodes that are up but refuse writes, and are not full.");
    put_metric(page, "nodes_spare", (double)status->nodes.spare, "Spares that are ready.");
    put_metric(page, "objects", (double)status->objects.total, "Objects on the nodes.");
    put_metric(page, "objects_degraded", (double)status->objects.degraded,
               "Objects that lack a fragment.");
    put_metric(page, "objects_unavailable", (double)status->objects.unavailable,
               "Objects unreadable until nodes return.");
    put_metric(page, "objects_lost", (double)status->objects.lost,
               "Objects with too few fragments left.");
    put_metric(page, "objects_moving", (double)status->objects.moving,
               "Objects that wait to move to a new group.");
    put_metric(page, "staged_bytes", (double)status->staging.staged_bytes,
               "Data that is not yet on the nodes.");
    put_metric(page, "commit_age_seconds", status_seconds(status->commit.age_ms),
               "Age of the last commit.");
    put_metric(page, "commit_pending_seconds", status_seconds(status->commit.pending_ms),
               "How long changes have waited.");
    put_metric(page, "stale", status->commit.stale, "Whether another writer has taken over.");
    put_metric(page, "repair_rate_bytes_per_second", status->repair.rate_bytes_per_second,
               "The regulated rate.");
    put_metric(page, "repair_backlog_bytes", (double)status->repair.backlog_bytes,
               "Size of the objects in the queue.");
    put_metric(page, "repair_read_bytes_total", (double)totals->read_bytes,
               "Read by repairs and moves.");
    put_metric(page, "repair_written_bytes_total", (double)totals->written_bytes,
               "Written by repairs and moves.");
    put_metric(page, "scrub_read_bytes_total", (double)totals->scrubbed_bytes,
               "Read by the scrub.");
    if (!status->repair.repairer.scrub.has_unknown)
        put_metric(page, "scrub_oldest_seconds",
                   status_seconds(status->repair.repairer.scrub.oldest_ms),
                   "The longest that any data has gone without being verified.");
    put_metric(page, "capacity_bytes", (double)status->space.total_bytes, "Usable space.");
    put_metric(page, "free_bytes", (double)status->space.free_bytes, "Usable space that is free.");
    put_metric(page, "live_bytes", (double)status->space.live_bytes,
               "Stored data that files refer to.");
    put_metric(page, "dead_bytes", (double)status->space.dead_bytes,
               "Stored data that compaction could free.");
    put_metric(page, "snapshots", (double)status->snapshots.count, "Snapshots of the volume.");
    put_metric(page, "snapshot_held_bytes", (double)status->snapshots.held_bytes,
               "Data that only snapshots refer to.");
    put_metric(page, "kept_bytes", (double)status->space.kept_bytes,
               "Deleted files that the nodes still keep.");
    put_metric(page, "garbage_bytes", (double)status->space.garbage_bytes,
               "Usable space that waits for deletions.");
    put_metric(page, "compression_ratio", status->space.compression_ratio,
               "Size before compression over size after.");
    put_metric(page, "mttdl_seconds", status->repair.mttdl_years * year_seconds,
               "A lower bound on the mean time to data loss.");
    put_metric(page, "mttdl_goal_seconds", status->repair.goal_years * year_seconds,
               "The durability goal.");
}

static double node_value(const struct peer *peer, enum node_figure figure)
{
    const double values[] = {
        [NODE_UP] = peer->condition == CONDITION_UP,
        [NODE_LATENCY] = (double)peer->latency_us / 1e6,
        [NODE_ERRORS] = (double)peer->errors,
        [NODE_BAD_SYMBOLS] = (double)peer->bad_symbols,
        [NODE_FREE] = (double)peer->facts.free_bytes,
    };

    return values[figure];
}

/* One bucket's name may stand for buckets in two stores of one domain. Returns for each node
 * whether an earlier one has its labels. The caller frees that. */
static bool *find_namesakes(const struct peer *peers, size_t count)
{
    bool *namesakes = xcalloc(MAX(count, 1), sizeof(*namesakes));
    struct table seen = { 0 };

    for (size_t i = 0; i < count; i++) {
        uint64_t key = hash64(peers[i].location, strlen(peers[i].location),
                              hash64(peers[i].domain, strlen(peers[i].domain), 0));

        if (peers[i].role == ROLE_RETIRED)
            continue;
        namesakes[i] = table_get(&seen, key) != NULL;
        table_put(&seen, key, namesakes);
    }
    table_free(&seen);
    return namesakes;
}

static void put_node(struct metrics_page *page, enum node_figure figure, const struct peer *peer,
                     bool with_number)
{
    char number[16];
    const char *labels[] = {
        "node", peer->location, "domain", peer->domain, with_number ? "number" : NULL, number, NULL,
    };

    snprintf(number, sizeof(number), "%u", peer->number);
    if (peer->role != ROLE_RETIRED && (figure != NODE_FREE || peer->facts.has_space))
        put_sample(page, node_metrics[figure].name, labels, node_value(peer, figure));
}

static void put_nodes(struct metrics_page *page, const struct peer *peers, size_t count)
{
    bool *namesakes = find_namesakes(peers, count);

    for (enum node_figure figure = NODE_UP; figure <= NODE_FREE; figure++) {
        put_header(page, node_metrics[figure].name, node_metrics[figure].help);
        for (size_t i = 0; i < count; i++)
            put_node(page, figure, &peers[i], namesakes[i]);
    }
    free(namesakes);
}

static void put_alerts(struct metrics_page *page, const struct alerts *alerts)
{
    put_metric(page, "alerts", (double)alerts->count, "Alerts that stand.");
    put_header(page, "alert", "1 for each alert that stands.");
    for (const struct alert *alert = alerts->items; alert < alerts->items + alerts->count; alert++)
        put_sample(page, "alert",
                   (const char *[]){ "id", alert_ids[alert->kind], "level",
                                     alert_level_names[alert->level], NULL },
                   1);
    put_header(page, "alert_acknowledged", "Whether the owner has acknowledged the alert.");
    for (const struct alert *alert = alerts->items; alert < alerts->items + alerts->count; alert++)
        put_sample(page, "alert_acknowledged",
                   (const char *[]){ "id", alert_ids[alert->kind], NULL }, alert->acknowledged);
}

void status_metrics(const struct volume_status *status, struct buffer *out)
{
    struct metrics_page page = { out, status->dir };

    put_states(&page, "health", "1 for the volume's health.", status->health, health_names,
               HEALTH_COUNT);
    put_states(&page, "repair_state", "1 for what repair is doing.", status->repair.state,
               repair_state_names, REPAIR_STATE_COUNT);
    put_alerts(&page, &status->alerts);
    put_volume(&page, status);
    put_nodes(&page, status->peers, status->peer_count);
}

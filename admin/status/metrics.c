/* The status in the text format of Prometheus. A name that was released never changes. */
#include <inttypes.h>

#include "admin/status/status.h"
#include "cluster/cluster.h"
#include "util/clock.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"

struct metric {
    const char *name, *path, *help;
};

static const struct metric volume_metrics[] = {
    { "mounted", "mounted", "Whether the volume is mounted." },
    { "margin_nodes", "margin.nodes", "Further node losses that the worst object survives." },
    { "margin_domains", "margin.domains", "The same in whole failure domains." },
    { "nodes_up", "nodes.up", "Nodes that answer with their own label." },
    { "nodes_suspect", "nodes.suspect", "Nodes missing for less than lost_after." },
    { "nodes_lost", "nodes.lost", "Nodes missing for longer, and not yet replaced." },
    { "nodes_spare", "nodes.spare", "Spares that are ready." },
    { "objects", "objects.total", "Objects on the nodes." },
    { "objects_degraded", "objects.degraded", "Objects that lack a fragment." },
    { "objects_unavailable", "objects.unavailable", "Objects unreadable until nodes return." },
    { "objects_lost", "objects.lost", "Objects with too few fragments left." },
    { "objects_moving", "objects.moving", "Objects that wait to move to a new group." },
    { "staged_bytes", "staged_bytes", "Data that is not yet on the nodes." },
    { "commit_age_seconds", "commit.age_seconds", "Age of the last commit." },
    { "commit_pending_seconds", "commit.pending_seconds", "How long changes have waited." },
    { "stale", "commit.stale", "Whether another writer has taken over." },
    { "repair_rate_bytes_per_second", "repair.rate_bytes_per_second", "The regulated rate." },
    { "repair_backlog_bytes", "repair.backlog_bytes", "Size of the objects in the queue." },
    { "repair_read_bytes_total", "repair.read_bytes", "Read by repairs and moves." },
    { "repair_written_bytes_total", "repair.written_bytes", "Written by repairs and moves." },
    { "scrub_read_bytes_total", "repair.scrubbed_bytes", "Read by the scrub." },
    { "capacity_bytes", "space.total_bytes", "Usable space." },
    { "free_bytes", "space.free_bytes", "Usable space that is free." },
    { "live_bytes", "space.live_bytes", "Stored data that files refer to." },
    { "dead_bytes", "space.dead_bytes", "Stored data that compaction could free." },
    { "garbage_bytes", "space.garbage_bytes", "Usable space that waits for deletions." },
    { "compression_ratio", "space.compression_ratio", "Size before compression over size after." },
};

enum node_figure {
    NODE_UP,
    NODE_LATENCY,
    NODE_ERRORS,
    NODE_BAD_SYMBOLS,
    NODE_FREE,
};

static const struct metric node_metrics[] = {
    [NODE_UP] = { "node_up", NULL, "Whether the node answers with its own label." },
    [NODE_LATENCY] = { "node_latency_seconds", NULL, "The node's recent time to answer." },
    [NODE_ERRORS] = { "node_errors_total", NULL, "Requests that the node failed." },
    [NODE_BAD_SYMBOLS] = { "node_bad_symbols_total", NULL, "Bad data that the node returned." },
    [NODE_FREE] = { "node_free_bytes", NULL, "Free space on the node's disk, if it tells." },
};

struct page {
    struct buffer *out;
    const char *volume;
};

static void put_header(struct page *page, const char *name, const char *help)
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
static void put_sample(struct page *page, const char *name, const char *const *labels, double value)
{
    buffer_printf(page->out, "liquidfs_%s{", name);
    put_label(page->out, "volume", page->volume);
    for (; labels && *labels; labels += 2) {
        buffer_printf(page->out, ",");
        put_label(page->out, labels[0], labels[1]);
    }
    buffer_printf(page->out, "} %.15g\n", value);
}

static void put_states(struct page *page, const char *name, const char *help, const char *current,
                       const char *const *states)
{
    put_header(page, name, help);
    for (; *states; states++)
        put_sample(page, name, (const char *[]){ "state", *states, NULL },
                   strcmp(*states, current) == 0);
}

static void put_years(struct page *page, const char *name, const char *help, double years)
{
    put_header(page, name, help);
    put_sample(page, name, NULL, years * (YEAR_MS / (double)SECOND_MS));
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

static void put_nodes(struct page *page, struct volume *volume)
{
    size_t count;
    struct peer *peers = cluster_peers(volume, &count);

    for (enum node_figure figure = NODE_UP; figure <= NODE_FREE; figure++) {
        put_header(page, node_metrics[figure].name, node_metrics[figure].help);
        for (const struct peer *peer = peers; peer < peers + count; peer++) {
            const char *labels[] = { "node", peer->location, "domain", peer->domain, NULL };

            if (peer->role != ROLE_RETIRED && (figure != NODE_FREE || peer->facts.has_space))
                put_sample(page, node_metrics[figure].name, labels, node_value(peer, figure));
        }
    }
    free(peers);
}

void status_metrics(struct volume *volume, const json_t *status, struct buffer *out)
{
    struct page page = { out, volume->dir };

    put_states(&page, "health", "1 for the volume's health.", json_text_at(status, "health"),
               (const char *[]){ "ok", "at-risk", "data-lost", NULL });
    put_states(
        &page, "repair_state", "1 for what repair is doing.", json_text_at(status, "repair.state"),
        (const char *[]){ "idle", "waiting", "yielding", "repairing", "paused", "stuck", NULL });
    for (size_t i = 0; i < ARRAY_COUNT(volume_metrics); i++) {
        const struct metric *metric = &volume_metrics[i];

        put_header(&page, metric->name, metric->help);
        put_sample(&page, metric->name, NULL,
                   json_flag_at(status, metric->path) ? 1 : json_real_at(status, metric->path));
    }
    put_years(&page, "mttdl_seconds", "A lower bound on the mean time to data loss.",
              json_real_at(status, "repair.mttdl_years"));
    put_years(&page, "mttdl_goal_seconds", "The durability goal.",
              json_real_at(status, "repair.goal_years"));
    put_nodes(&page, volume);
}

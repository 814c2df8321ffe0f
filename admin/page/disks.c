/* A few disks make one table. Many make a card for each host, with a mark for each disk, which
 * opens to that host's table; those in trouble are listed above the cards. */
#include "admin/page/disks.h"

#include <inttypes.h>

#include "admin/page/html.h"
#include "util/file.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"

#define ONE_TABLE_MAX_DISKS 24
#define TROUBLED_ROWS 10
#define HOSTS_SHOWN 60

struct disk_row {
    const struct peer *peer;
    char *host;
    const char *state;
    enum alert_level level;
};

struct host_rows {
    const struct disk_row *disks;
    size_t count, troubled;
    enum alert_level level;
};

static const char *const trouble_words[ALERT_KIND_COUNT] = {
    [ALERT_NODE_LOST] = "lost",
    [ALERT_NODE_EMPTY] = "empty",
    [ALERT_NODE_UNLABELLED] = "no label",
    [ALERT_NODE_WRONG_DISK] = "wrong disk",
    [ALERT_NODE_SILENT] = "no answer",
    [ALERT_NODE_SLOW] = "slow",
    [ALERT_NODE_READ_ONLY] = "read-only",
    [ALERT_NODE_REFUSING] = "refusing",
    [ALERT_NODE_FULL] = "full",
    [ALERT_NODE_BAD_DATA] = "bad data",
    [ALERT_SPARE_MISSING] = "spare, missing",
};

static const char *role_words(const struct peer *peer)
{
    if (peer->role == ROLE_RETIRED)
        return peer->needed ? "still needed" : "can be unplugged";
    return peer->role == ROLE_SPARE ? "spare" : peer->role == ROLE_LEAVING ? "leaving" : "ok";
}

/* With its failure domain, if the owner has named one. */
static char *host_of(const struct peer *peer)
{
    struct address untagged = peer->address->parsed;
    const char *domain = untagged.domain, *own = peer->facts.drive.host;
    char *host, *both;

    untagged.domain = NULL;
    host = untagged.kind == ADDRESS_DIRECTORY ? xstrdup(own[0] ? own : "this machine")
                                              : address_domain(&untagged);
    if (!domain || strcmp(domain, host) == 0)
        return host;
    both = xasprintf("%s (%s)", host, domain);
    free(host);
    return both;
}

/* A disk is in trouble just when an alert is about it. */
static struct disk_row describe(const struct alerts *alerts, const struct peer *peer)
{
    struct disk_row disk = { peer, host_of(peer), role_words(peer), ALERT_NONE };

    for (const struct alert *alert = alerts->items; alert < alerts->items + alerts->count;
         alert++) {
        if (trouble_words[alert->kind] && number_set_has(&alert->nodes, peer->number)) {
            disk.state = trouble_words[alert->kind];
            disk.level = peer->condition == CONDITION_UP ? ALERT_WARNING : ALERT_CRITICAL;
            break;
        }
    }
    return disk;
}

static int compare_disks(const void *left, const void *right)
{
    const struct disk_row *a = left, *b = right;
    int order = strverscmp(a->host, b->host);

    return order ? order : a->peer->number < b->peer->number ? -1 : 1;
}

/* Those in trouble come first. */
static int compare_hosts(const void *left, const void *right)
{
    const struct host_rows *a = left, *b = right;

    if (a->level != b->level)
        return a->level > b->level ? -1 : 1;
    return compare_disks(a->disks, b->disks);
}

/* Sorts the disks, and returns the number of hosts. */
static size_t group_by_host(struct disk_row *disks, size_t count, struct host_rows *hosts)
{
    size_t host_count = 0;

    qsort(disks, count, sizeof(*disks), compare_disks);
    for (size_t i = 0; i < count; i++) {
        struct host_rows *host;

        if (i == 0 || strcmp(disks[i].host, disks[i - 1].host) != 0)
            hosts[host_count++] = (struct host_rows){ .disks = &disks[i] };
        host = &hosts[host_count - 1];
        host->count++;
        host->troubled += disks[i].level != ALERT_NONE;
        host->level = MAX(host->level, disks[i].level);
    }
    qsort(hosts, host_count, sizeof(*hosts), compare_hosts);
    return host_count;
}

/* From 0 to 1, or -1 if it is not known. */
static double fill_of(const struct peer *peer)
{
    const struct node_facts *facts = &peer->facts;

    if (!facts->has_space || facts->total_bytes == 0)
        return -1;
    return 1 - (double)MIN(facts->free_bytes, facts->total_bytes) / (double)facts->total_bytes;
}

/* Begins the row. */
static void put_state(struct buffer *out, const struct disk_row *disk)
{
    html_printf(out, "<tr class='%s'><td class='state'>", html_level(disk->level));
    html_icon(out, disk->level);
    html_printf(out, "%s", disk->state);
}

static void put_identity(struct buffer *out, const struct disk_row *disk)
{
    const struct drive *drive = &disk->peer->facts.drive;

    html_printf(out, "<td class='name'><b>%u</b> %s<small>", disk->peer->number,
                disk->peer->location);
    if (drive->model[0])
        html_printf(out, "<span>%s</span> ", drive->model);
    if (drive->serial[0])
        html_printf(out, "<span>serial %s</span> ", drive->serial);
    if (drive->path[0] && !path_is_within(disk->peer->location, drive->path))
        html_printf(out, "<span>at %s on %s</span>", drive->path,
                    drive->host[0] ? drive->host : disk->host);
    html_printf(out, "</small>");
    if (disk->level != ALERT_NONE && disk->peer->reason[0])
        html_printf(out, "<small class='reason'>%s</small>", disk->peer->reason);
}

static void put_row(struct buffer *out, const struct disk_row *disk)
{
    const struct peer *peer = disk->peer;
    double fill = fill_of(peer);

    put_state(out, disk);
    put_identity(out, disk);
    html_printf(out, "<td class='fill'>");
    if (fill >= 0) {
        html_bar(out, fill);
        html_printf(out, "%u%% of %s", html_percent(fill),
                    units_size(peer->facts.total_bytes).text);
    }
    html_printf(out, "<td class='errors'>%" PRIu64, peer->errors);
    if (peer->bad_symbols > 0)
        html_printf(out, " <small>and %" PRIu64 " of bad data</small>", peer->bad_symbols);
    html_printf(out, "<td class='latency'>");
    if (peer->condition == CONDITION_UP)
        html_printf(out, "%.1f ms", (double)peer->latency_us / 1e3);
    html_printf(out, "\n");
}

static void begin_table(struct buffer *out)
{
    html_printf(out, "<table class='disks'><thead><tr><th class='state'>State<th>Node"
                     "<th class='fill'>Used<th class='errors'>Errors<th class='latency'>Latency"
                     "</thead>\n");
}

static void put_host_name(struct buffer *out, const struct host_rows *host)
{
    html_printf(out, "<b>%s</b> <small>", host->disks->host);
    if (host->troubled > 0)
        html_printf(out, "%zu in trouble</small>", host->troubled);
    else
        html_printf(out, "%zu disk%s</small>", host->count, plural(host->count));
}

static void put_one_table(struct buffer *out, const struct host_rows *hosts, size_t count)
{
    html_printf(out, "<div class='card'>");
    begin_table(out);
    for (const struct host_rows *host = hosts; host < hosts + count; host++) {
        if (count > 1) {
            html_printf(out, "<tbody><tr class='group'><th colspan='5' scope='rowgroup'>");
            put_host_name(out, host);
        }
        for (size_t i = 0; i < host->count; i++)
            put_row(out, &host->disks[i]);
    }
    html_printf(out, "</table></div>\n");
}

/* Whether all its disks are in the same trouble, which is then the host's. */
static bool is_down(const struct host_rows *host)
{
    for (size_t i = 0; i < host->count; i++)
        if (host->disks[i].level == ALERT_NONE || host->disks[i].state != host->disks->state)
            return false;
    return host->count > 1;
}

static void put_host_row(struct buffer *out, const struct host_rows *host)
{
    put_state(out, host->disks);
    html_printf(out,
                "<td class='name' colspan='4'><b>%s</b> with all its %zu disks"
                "<small class='reason'>%s</small>\n",
                host->disks->host, host->count, host->disks->peer->reason);
}

static void put_troubled(struct buffer *out, const struct host_rows *hosts, size_t count,
                         size_t troubled)
{
    size_t rows = 0;

    html_printf(out, "<div class='card'>");
    begin_table(out);
    for (const struct host_rows *host = hosts; host < hosts + count && rows < TROUBLED_ROWS;
         host++) {
        if (is_down(host)) {
            put_host_row(out, host);
            troubled -= host->count;
            rows++;
            continue;
        }
        for (size_t i = 0; i < host->count && rows < TROUBLED_ROWS; i++) {
            if (host->disks[i].level != ALERT_NONE) {
                put_row(out, &host->disks[i]);
                troubled--;
                rows++;
            }
        }
    }
    html_printf(out, "</table>");
    if (troubled > 0)
        html_printf(out, "<p class='note'>And %zu more. Open a host to see them.</p>", troubled);
    html_printf(out, "</div>\n");
}

static void put_mark(struct buffer *out, const struct disk_row *disk)
{
    double fill = fill_of(disk->peer);

    if (disk->level != ALERT_NONE)
        html_printf(out, "<i class='%s'", html_level(disk->level));
    else if (disk->peer->role != ROLE_MEMBER)
        html_printf(out, "<i class='idle'");
    else
        html_printf(out, "<i style='--fill:%u%%'", html_percent(fill));
    html_printf(out, " title='%u: %s'></i>", disk->peer->number, disk->state);
}

static void put_card(struct buffer *out, const struct host_rows *host)
{
    html_printf(out, "<details class='card host %s' id='host %s'><summary><span class='title'>",
                html_level(host->level), host->disks->host);
    html_icon(out, host->level);
    put_host_name(out, host);
    html_printf(out, "</span><span class='marks' aria-hidden='true'>");
    for (size_t i = 0; i < host->count; i++)
        put_mark(out, &host->disks[i]);
    html_printf(out, "</span></summary>");
    begin_table(out);
    for (size_t i = 0; i < host->count; i++)
        put_row(out, &host->disks[i]);
    html_printf(out, "</table></details>\n");
}

static void put_cards(struct buffer *out, const struct host_rows *hosts, size_t count)
{
    html_printf(out, "<div class='hosts'>");
    for (size_t i = 0; i < count; i++)
        put_card(out, &hosts[i]);
    html_printf(out, "</div>");
}

static void put_many(struct buffer *out, const struct host_rows *hosts, size_t count,
                     size_t troubled)
{
    if (troubled > 0)
        put_troubled(out, hosts, count, troubled);
    html_printf(out, "<p class='legend marks'><span><i style='--fill:60%%'></i> ok, filled as "
                     "far as it is used</span> <span><i class='idle'></i> spare or on its way out"
                     "</span> <span><i class='warning'></i> in trouble</span> "
                     "<span><i class='critical'></i> missing</span> <span>Open a host for its "
                     "disks.</span></p>");
    put_cards(out, hosts, MIN(count, HOSTS_SHOWN));
    if (count <= HOSTS_SHOWN)
        return;
    html_printf(out, "<details class='more' id='more hosts'><summary>%zu more host%s</summary>",
                count - HOSTS_SHOWN, plural(count - HOSTS_SHOWN));
    put_cards(out, hosts + HOSTS_SHOWN, count - HOSTS_SHOWN);
    html_printf(out, "</details>");
}

void page_disks(const struct volume_status *status, struct buffer *out)
{
    size_t count = status->peer_count, host_count, troubled = 0;
    struct disk_row *disks = xcalloc(count, sizeof(*disks));
    struct host_rows *hosts = xcalloc(count, sizeof(*hosts));

    for (size_t i = 0; i < count; i++) {
        disks[i] = describe(&status->alerts, &status->peers[i]);
        troubled += disks[i].level != ALERT_NONE;
    }
    host_count = group_by_host(disks, count, hosts);
    html_printf(out, "<section id='disks'><h2>Disks <small>%zu on ", count);
    if (host_count == 1)
        html_printf(out, "%s", disks->host);
    else
        html_printf(out, "%zu hosts", host_count);
    if (troubled > 0)
        html_printf(out, ", %zu in trouble", troubled);
    html_printf(out, "</small></h2>\n");
    if (count <= ONE_TABLE_MAX_DISKS)
        put_one_table(out, hosts, host_count);
    else
        put_many(out, hosts, host_count, troubled);
    html_printf(out, "</section>\n");
    for (size_t i = 0; i < count; i++)
        free(disks[i].host);
    free(disks);
    free(hosts);
}

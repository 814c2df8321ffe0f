#include "cmd/mkfs/summary.h"

#include <math.h>
#include <stdio.h>

#include "cluster/counting.h"
#include "cluster/goal.h"
#include "policy/layout.h"
#include "policy/retention.h"
#include "util/mem.h"
#include "util/suggest.h"
#include "util/text.h"
#include "util/units.h"

#define FIELD "  %-11s "
#define MORE "              "

static void print_capacity(struct volume *volume, const struct code *code)
{
    struct space space = cluster_space(volume->cluster);
    bool weighed = cluster_survive(volume->cluster).count > 0;

    if (space.known)
        printf(FIELD "%s, of which %s is free%s\n", "capacity", units_size(space.total_bytes).text,
               units_size(space.free_bytes).text,
               weighed ? ", after checksums"
                       : ": k times the smallest node\n" MORE "(nodes on one disk share it)");
    else
        printf(FIELD "%u times the smallest node; these nodes do not tell their size,\n" MORE
                     "which a size= tag can\n",
               "capacity", code->k);
}

static void print_node_losses(const struct group_state *group)
{
    bool weighted = group_is_weighted(group);
    struct code code = weighted ? code_surviving(group->counted.survived) : group->code;
    uint32_t lost = code_tolerance(&code), down = code.n - code_write_quorum(&code).min_fragments;

    printf(FIELD "reads survive the loss of any %u %s%s; writes go on with %u down\n", "nodes",
           lost, weighted && group->sharing.fatal == 0 ? "disk" : "node", plural(lost),
           weighted ? MIN(down, group_commit_margin(group)) : down);
}

static void print_disk_losses(const struct group_state *group)
{
    const struct sharing *sharing = &group->sharing;

    if (sharing->disks == group->node_count || sharing->disks == 1)
        return;
    printf(FIELD "the nodes share %u disks, the largest with %u%s: ", "disks", sharing->disks,
           sharing->largest, group_is_weighted(group) ? " slots" : "");
    if (sharing->survived == 0)
        printf("ITS LOSS LOSES DATA\n" MORE "(the count of nodes above leaves that out)\n");
    else
        printf("reads survive the loss of any %u\n", sharing->survived);
    if (sharing->survived > 0 && group_commit_margin(group) == 0)
        printf(MORE
               "(one disk has half of the nodes or more, so nothing is committed while it\n" MORE
               "is down; give each disk one node)\n");
}

static void print_domain_losses(const struct group_state *group, const struct peer *first)
{
    uint32_t largest = group_most_nodes_in_a_domain(group);
    char *name = text_printable(first->domain, strlen(first->domain));
    bool reads = group_survives(group, (struct survive){ .count = 1, .domains = true });
    bool writes = group_writes_without_a_domain(group);

    if (group->domain_count == 1)
        printf(FIELD "all nodes are on one host or device (%s): neither reads\n" MORE
                     "nor writes survive the loss of that failure domain\n",
               "domains", name);
    else
        printf(FIELD "%u failure domains, the largest with %u node%s: %s\n", "domains",
               group->domain_count, largest, plural(largest),
               writes  ? "reads and writes survive its loss"
               : reads ? "reads survive its loss, but writes stop"
                       : "neither reads nor writes survive its loss");
    if (reads && !writes)
        printf(MORE "(they would go on with --survive-domains 1%s)\n",
               2 * largest < group->node_count
                   ? ""
                   : " and fewer than half of the nodes in each\n" MORE
                     "domain, since a commit needs a majority; that takes at least three domains");
    free(name);
}

static void print_omission(const struct group_state *group)
{
    const struct code *code = &group->code;

    if (group->sharing.disks == 1)
        printf(MORE "(that leaves out the loss of the one disk that holds every node)\n");
    else if (sharing_of(group->domains, code->n, code_tolerance(code)).fatal > 0)
        printf(MORE "(that leaves out the loss of a whole failure domain, which loses data)\n");
}

static void print_durability(struct volume *volume, const struct group_state *group,
                             const struct repair_plan *plan)
{
    const struct plan_request *request = &plan->request;
    double fatal_disk_years = goal_fatal_disk_years(&volume->shared.settings, group);
    double years = 1 / (1 / plan->mttdl_years + 1 / fatal_disk_years);
    bool fatal = isfinite(fatal_disk_years), met = years >= request->goal_years;
    /* The default goal is for racks. A shelf with two disks of parity is a sound choice, and so is
     * whatever margin the owner has asked for. */
    bool has_margin = cluster_survive(volume->cluster).count > 0;
    bool is_judged = settings_is_given(&volume->shared.settings, "durability") ||
                     (!has_margin && (met || fatal || code_tolerance(&group->code) < 2));

    printf(FIELD "%s of losing data in ten years\n", "odds", units_odds(years).text);
    if (has_margin && !is_judged)
        printf(MORE "if disks fail ");
    else
        printf(FIELD "a mean time to data loss of %s %s, if %s fail\n" MORE, "durability",
               fatal ? "about" : "at least", units_years(years).text,
               fatal || sharing_counts_disks(&group->sharing) ? "disks" : "nodes");
    printf("independently and last %s", units_duration(request->node_life_ms).text);
    if (is_judged)
        printf("; that %s the goal of %s", met ? "meets" : "MISSES",
               units_years(request->goal_years).text);
    printf("\n");
    if (fatal) {
        printf(MORE "(put fewer nodes on the largest disk, or choose a lower k)\n");
        return;
    }
    if (!met && is_judged)
        printf(MORE "(%s would raise it)\n", has_margin ? "surviving more disks"
                                             : sharing_counts_disks(&group->sharing)
                                                 ? "more disks or a lower k"
                                                 : "more nodes or a lower k");
    print_omission(group);
}

static void print_plan(struct volume *volume, const struct group_state *group)
{
    const struct plan_request request = goal_request(&volume->shared.settings, group);
    const struct repair_plan plan = plan_make(&request);

    if (plan.prompt)
        printf(FIELD "prompt", "repair");
    else
        printf(FIELD "lazy, about %.0f fragments at a time", "repair", plan.target);
    printf("; a node is lost after %s of silence\n", units_duration(plan.lost_after_ms).text);
    print_durability(volume, group, &plan);
}

static void print_narrow(const struct group_state *groups, size_t count, struct survive survive)
{
    const struct code *code = NULL;
    size_t narrow = 0;

    for (size_t i = 0; i < count; i++) {
        if (groups[i].class == CLASS_SMALL) {
            code = &groups[i].code;
            narrow++;
        }
    }
    if (code)
        printf(FIELD "%zu groups of (%u, %u): %.2f bytes stored per byte, and each\n" MORE
                     "survives the loss of only %u of its own nodes\n",
               "small files", narrow, code->n, code->k, (double)code->n / code->k,
               code_tolerance(code));
    else
        printf(FIELD "share the one code: %s\n", "small files",
               survive.count > 0 ? "a narrow one would survive less than was asked"
                                 : "the volume is too narrow for size classes");
}

static void print_settling(struct volume *volume, const struct peer *peers, size_t count)
{
    size_t unsure = 0;

    for (size_t i = 0; i < count; i++)
        unsure += !peers[i].facts.durable;
    if (unsure > 0)
        printf(FIELD "%zu node%s may not sync uploads, so data stays staged for another %s\n",
               "settling", unsure, plural(unsure),
               units_duration(volume->shared.settings.settle_ms).text);
}

static void suggest_snapshots(const struct volume *volume)
{
    char *target = shell_quote(volume->shared.dir);

    printf("\nTo be able to get deleted or overwritten files back, have it take snapshots:\n"
           "  liquidctl set %s snapshots='" RETENTION_EXAMPLE "'\n",
           target);
    free(target);
}

static void print_key_warning(struct volume *volume)
{
    char *key_file = settings_get(&volume->shared.settings, "key_file");
    char *shown = text_escape(key_file, strlen(key_file));

    printf("\nThe volume is encrypted with the key in %s.\n"
           "A lost key means lost data: nothing can bring it back. Keep a copy somewhere else.\n",
           shown);
    free(shown);
    free(key_file);
}

void summary_print(struct volume *volume, const struct buffer *report)
{
    size_t group_count, peer_count;
    struct group_state *groups = cluster_groups(volume->cluster, &group_count);
    struct peer *peers = cluster_peers(volume->cluster, &peer_count);
    const struct group_state *wide = goal_main_group(groups, group_count);
    const struct code *code = &wide->code;
    char *dir = text_escape(volume->shared.dir, strlen(volume->shared.dir));

    if (volume->shared.unfinished)
        printf("This is a dry run, which changes nothing. The volume would be:\n\n");
    else
        printf("Made volume %s in %s\n\n", id_hex(keyring_volume(volume->shared.keys)).text, dir);
    printf(FIELD "%s (%u, %u): %u data and %u repair fragment%s per object\n", "code",
           code_name(code), code->n, code->k, code->k, code->n - code->k,
           plural(code->n - code->k));
    printf(FIELD "%.2f bytes stored per byte\n", "overhead", (double)code->n / code->k);
    print_capacity(volume, code);
    if (report->size > 0)
        suggest_printf("%s", (const char *)report->data);
    print_node_losses(wide);
    print_disk_losses(wide);
    print_domain_losses(wide, &peers[0]);
    print_plan(volume, wide);
    if (volume->shared.settings.size_classes)
        print_narrow(groups, group_count, cluster_survive(volume->cluster));
    print_settling(volume, peers, peer_count);
    if (keyring_is_encrypted(volume->shared.keys))
        print_key_warning(volume);
    if (!volume->shared.unfinished && !settings_is_given(&volume->shared.settings, "snapshots"))
        suggest_snapshots(volume);
    free(dir);
    free(peers);
    cluster_groups_free(groups, group_count);
}

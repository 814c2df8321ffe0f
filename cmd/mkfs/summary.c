#include "cmd/mkfs/summary.h"

#include <math.h>
#include <stdio.h>

#include "cluster/goal.h"
#include "policy/layout.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"

#define FIELD "  %-11s "
#define MORE "              "

static void print_capacity(struct volume *volume, const struct code *code)
{
    struct space space = cluster_space(volume->cluster);

    if (space.known)
        printf(FIELD "%s, of which %s is free: k times the smallest node\n" MORE
                     "(nodes on one disk share it)\n",
               "capacity", units_size(space.total_bytes).text, units_size(space.free_bytes).text);
    else
        printf(FIELD "%u times the smallest node; these nodes do not tell their size,\n" MORE
                     "which a size= tag can\n",
               "capacity", code->k);
}

static void print_node_losses(const struct code *code)
{
    uint32_t lost = code_tolerance(code), down = code->n - code_write_quorum(code).min_fragments;

    printf(FIELD "reads survive the loss of any %u node%s; writes go on with %u down\n", "nodes",
           lost, plural(lost), down);
}

static void print_disk_losses(const struct sharing *sharing)
{
    if (sharing->largest == 1 || sharing->disks == 1)
        return;
    printf(FIELD "the nodes share %u disks, the largest with %u: ", "disks", sharing->disks,
           sharing->largest);
    if (sharing->survived == 0)
        printf("ITS LOSS LOSES DATA\n" MORE "(the count of nodes above leaves that out)\n");
    else
        printf("reads survive the loss of any %u\n", sharing->survived);
}

static void print_domain_losses(const struct group_state *group, const struct peer *first)
{
    const struct code *code = &group->code;
    uint32_t *sizes = xcalloc(group->domain_count, sizeof(*sizes)), largest = 0;
    char *name = text_printable(first->domain, strlen(first->domain));
    bool reads, writes;

    for (uint32_t slot = 0; slot < code->n; slot++)
        sizes[group->domains[slot]]++;
    for (uint32_t domain = 0; domain < group->domain_count; domain++)
        largest = MAX(largest, sizes[domain]);
    reads = largest <= code_tolerance(code);
    writes = code->n - largest >= code_write_quorum(code).min_if_one_domain;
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
    free(name);
    free(sizes);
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

    printf(FIELD "a mean time to data loss of %s %s, if %s fail\n" MORE
                 "independently and last %s; ",
           "durability", fatal ? "about" : "at least", units_years(years).text,
           fatal || sharing_counts_disks(&group->sharing) ? "disks" : "nodes",
           units_duration(request->node_life_ms).text);
    printf("that %s the goal of %s\n", met ? "meets" : "MISSES",
           units_years(request->goal_years).text);
    if (fatal) {
        printf(MORE "(put fewer nodes on the largest disk, or choose a lower k)\n");
        return;
    }
    if (!met)
        printf(MORE "(more %s or a lower k would raise it)\n",
               sharing_counts_disks(&group->sharing) ? "disks" : "nodes");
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

static void print_narrow(const struct group_state *groups, size_t count)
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
        printf(FIELD "share the one code: the volume is too narrow for size classes\n",
               "small files");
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

void summary_print(struct volume *volume)
{
    size_t group_count, peer_count;
    struct group_state *groups = cluster_groups(volume->cluster, &group_count);
    struct peer *peers = cluster_peers(volume->cluster, &peer_count);
    const struct group_state *wide = goal_main_group(groups, group_count);
    const struct code *code = &wide->code;
    char *dir = text_escape(volume->shared.dir, strlen(volume->shared.dir));

    printf("Made volume %s in %s\n\n", id_hex(keyring_volume(volume->shared.keys)).text, dir);
    printf(FIELD "%s (%u, %u): %u data and %u repair fragment%s per object\n", "code",
           code_name(code), code->n, code->k, code->k, code->n - code->k,
           plural(code->n - code->k));
    printf(FIELD "%.2f bytes stored per byte\n", "overhead", (double)code->n / code->k);
    print_capacity(volume, code);
    print_node_losses(code);
    print_disk_losses(&wide->sharing);
    print_domain_losses(wide, &peers[0]);
    print_plan(volume, wide);
    if (volume->shared.settings.size_classes)
        print_narrow(groups, group_count);
    print_settling(volume, peers, peer_count);
    if (keyring_is_encrypted(volume->shared.keys))
        print_key_warning(volume);
    free(dir);
    free(peers);
    cluster_groups_free(groups, group_count);
}

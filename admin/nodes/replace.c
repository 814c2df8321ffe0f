/* liquidctl node replace: another disk takes a node's slots. */
#include "admin/nodes/command.h"
#include "admin/nodes/nodes.h"
#include "admin/nodes/survival.h"
#include "cluster/disks.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"

#define USE_AN_EMPTY_ONE "check that this is the right disk, and name an empty one"

/* Changing. Returns whether this is news of a failure. */
static bool succeed(struct cluster *cluster, struct node *old, struct node *heir, bool readable)
{
    bool failed =
        node_holds_slots(old) && old->trouble != TROUBLE_NONE && old->loss != LOSS_COUNTED;

    slots_hand_over(cluster, old, heir, readable);
    return failed;
}

/* Locked. The address of another node or recruit on the recruit's filesystem, or NULL. */
static const char *find_housemate(const struct command *command, const struct recruit *recruit,
                                  const struct node *old)
{
    const struct enlistment *enlistment = &command->enlistment;
    uint64_t disk = recruit->facts.disk;

    for (size_t i = 0; i < command->cluster->node_count && disk != 0; i++) {
        const struct node *node = command->cluster->nodes[i];

        if (node != old && node->role != ROLE_RETIRED && node->trouble == TROUBLE_NONE &&
            node->facts.disk == disk && !id_equal(&node->id, &recruit->node))
            return node->site->address.location;
    }
    for (size_t i = 0; i < enlistment->count && disk != 0; i++)
        if (&enlistment->recruits[i] != recruit && enlistment->recruits[i].facts.disk == disk)
            return enlistment->recruits[i].site->address.location;
    return NULL;
}

/* The mount point of a disk that is not mounted looks just like a new disk, but for this. */
static int check_disk(struct command *command, const struct recruit *recruit,
                      const struct node *old, struct error *err)
{
    const char *system = disk_system_name(command->cluster, &recruit->facts), *housemate;
    struct housing housing;

    cluster_lock(command->cluster);
    housing = disk_housing(command->cluster, old);
    housemate = housing.alone ? find_housemate(command, recruit, old) : NULL;
    cluster_unlock(command->cluster);
    system = housing.apart ? system : NULL;
    if (command->force || (!system && !housemate))
        return 0;
    return error_set(err, -EMEDIUMTYPE,
                     "%s is on %s%s, but node %u had %s. Is the disk not mounted? Mount it: the "
                     "node's own disk is then used at once, and for a new one run this again. "
                     "With --force the node goes there anyway, and is lost together with that "
                     "filesystem",
                     recruit->site->address.location, system ? system : "the filesystem of ",
                     system ? "" : housemate, old->number,
                     housing.alone ? "a disk of its own" : "another disk");
}

/* With stand-ins for the recruits, which are in the order of `old`. */
static int check_survival(struct command *command, struct node *const *old, struct error *err)
{
    const struct enlistment *enlistment = &command->enlistment;
    const struct group *wide = wide_group(command->cluster);
    struct node *stand_ins = xcalloc(enlistment->count, sizeof(*stand_ins));
    struct node **nodes = group_nodes(wide);
    int rc;

    for (size_t i = 0; i < enlistment->count; i++) {
        stand_ins[i].site = enlistment->recruits[i].site;
        stand_ins[i].facts = enlistment->recruits[i].facts;
        for (uint32_t slot = 0; slot < wide->code.n; slot++)
            nodes[slot] = nodes[slot] == old[i] ? &stand_ins[i] : nodes[slot];
    }
    rc = survival_check(command, &wide->code, nodes, false, err);
    free(nodes);
    free(stand_ins);
    return rc;
}

/* Where check_disk() has nothing to go by. */
static void warn_of_unknown_disks(struct command *command)
{
    const struct enlistment *enlistment = &command->enlistment;
    bool unknown = false;

    for (size_t i = 0; i < enlistment->count; i++)
        unknown |= !enlistment->recruits[i].passed_over &&
                   enlistment->recruits[i].facts.disk == 0 &&
                   enlistment->recruits[i].site->address.kind == ADDRESS_HTTP;
    if (unknown && !command->force)
        buffer_printf(&command->text,
                      "The server does not say which filesystem a node is on, so check there that "
                      "the disk is mounted.\nIf the old disk was only unmounted, mount it now: it "
                      "is recognised and used again.\n");
}

/* Whether it is the node's own disk, whose label may be missing or damaged. */
static bool is_own_disk(const struct recruit *recruit, const struct node *node)
{
    return recruit_has_directory(recruit, &node->id) &&
           (id_equal(&recruit->node, &node->id) || recruit->occupancy == OCCUPANCY_REMAINS);
}

static int prepare(struct command *command, struct node *const *old, struct error *err)
{
    struct enlistment *enlistment = &command->enlistment;
    int rc = 0;

    for (size_t i = 0; i < enlistment->count && rc == 0; i++)
        if (!enlistment->recruits[i].passed_over)
            rc = recruit_check_empty(&enlistment->recruits[i], USE_AN_EMPTY_ONE, err);
    if (rc == 0)
        rc = enlist_prepare(enlistment, err);
    for (size_t i = 0; i < enlistment->count && rc == 0; i++)
        if (!enlistment->recruits[i].passed_over)
            rc = check_disk(command, &enlistment->recruits[i], old[i], err);
    if (rc == 0)
        rc = check_survival(command, old, err);
    return rc < 0 ? rc : enlist_label(enlistment, err);
}

/* The recruits are in the order of `old`. An old node whose address has been taken is forgotten.
 * If its disk comes back after all, it is known by its label. */
static int install(struct command *command, struct node *const *old, struct error *err)
{
    struct enlistment *enlistment = &command->enlistment;
    struct cluster *cluster = command->cluster;
    uint32_t failures = 0;
    int rc = prepare(command, old, err);

    if (rc < 0)
        return rc;
    change_begin(cluster);
    for (size_t i = 0; i < enlistment->count; i++) {
        const struct recruit *recruit = &enlistment->recruits[i];
        bool in_place = address_same_place(&old[i]->site->address, &recruit->site->address);

        if (recruit->passed_over)
            continue;
        if (in_place && !node_is_gone(old[i]))
            health_set(cluster, old[i], TROUBLE_BLANK, "it has been replaced");
        failures +=
            succeed(cluster, old[i], enlist_node(enlistment, recruit, old[i]->role), !in_place);
    }
    history_add(cluster, failures);
    return command_commit(command, err);
}

/* The node's own disk is there after all: at a new address, or without a sound label. */
static int reinstate(struct command *command, struct node *node, const struct recruit *recruit,
                     struct error *err)
{
    struct cluster *cluster = command->cluster;
    bool relabel = recruit->occupancy != OCCUPANCY_OURS;
    int rc;

    change_begin(cluster);
    node_move(cluster, node, recruit->site);
    health_want_listing(cluster, node); /* it may be a copy that lacks something */
    rc = command_commit(command, err);
    if (rc == 0 && relabel)
        rc = command_relabel(command, node, err);
    if (rc < 0)
        return rc;
    if (!relabel)
        probe_nodes(cluster, PROBE_URGENT, job_cancel(command->job));
    buffer_printf(&command->text, "Node %u's own disk is at ", node->number);
    put_location(&command->text, recruit->site);
    buffer_printf(&command->text, "%s. Nothing needs to be rebuilt.\n",
                  relabel ? ", and has a new label" : "");
    return 0;
}

static int replace_these_blank(struct command *command, struct node *const *old, struct error *err)
{
    struct enlistment *enlistment = &command->enlistment;
    size_t replaced = 0;
    int rc;

    for (size_t i = 0; i < enlistment->count; i++) {
        struct recruit *recruit = &enlistment->recruits[i];

        /* A label of ours without its directory has nothing behind it. */
        if (recruit->occupancy == OCCUPANCY_OURS && recruit->directory_count == 0)
            recruit->occupancy = OCCUPANCY_EMPTY;
        recruit->passed_over = is_own_disk(recruit, old[i]);
        replaced += !recruit->passed_over;
    }
    rc = install(command, old, err);
    for (size_t i = 0; i < enlistment->count && rc == 0; i++)
        if (enlistment->recruits[i].passed_over)
            rc = reinstate(command, old[i], &enlistment->recruits[i], err);
    if (replaced > 0)
        buffer_printf(&command->text,
                      "Replaced %zu blank node%s. The missing fragments are rebuilt in the "
                      "background;\n'liquidctl repair' does it now.\n",
                      replaced, plural(replaced));
    warn_of_unknown_disks(command);
    return rc;
}

static int replace_blank(struct command *command, struct error *err)
{
    struct cluster *cluster = command->cluster;
    struct node **old = xcalloc(cluster->node_count, sizeof(*old));
    char **lines = xcalloc(cluster->node_count, sizeof(*lines));
    size_t count = 0;
    int rc = 0;

    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];

        if (node->trouble == TROUBLE_BLANK && node->role != ROLE_RETIRED) {
            old[count] = node;
            lines[count++] = node->site->line;
        }
    }
    cluster_unlock(cluster);
    if (count == 0)
        buffer_printf(&command->text, "No node is blank, so nothing was replaced.\n");
    else
        rc = enlist_begin(&command->enlistment, cluster, lines, count, command->job, err);
    if (count > 0 && rc == 0)
        rc = replace_these_blank(command, old, err);
    free(old);
    free(lines);
    return rc;
}

/* The heir is a disk of this volume already, and keeps what it holds. */
static int promote(struct command *command, struct node *old, const struct recruit *recruit,
                   struct error *err)
{
    int rc = check_disk(command, recruit, old, err);
    struct node *heir;

    if (rc == 0)
        rc = check_survival(command, &old, err);
    if (rc < 0)
        return rc;
    change_begin(command->cluster);
    heir = command_take_back(command, recruit, &recruit->node);
    history_add(command->cluster, succeed(command->cluster, old, heir, true));
    return command_commit(command, err);
}

/* `labelled` is the node that the recruit's label names, if the cluster has it. */
static bool can_promote(const struct recruit *recruit, const struct node *labelled,
                        const struct node *old)
{
    if (!recruit_is_our_disk(recruit))
        return false;
    return !labelled || labelled->role == ROLE_RETIRED ||
           (labelled->role == ROLE_SPARE && node_holds_slots(old));
}

static void tell_of_successor(struct command *command, const struct node *old,
                              const struct node_address *site)
{
    struct buffer *text = &command->text;

    buffer_printf(text, "Replaced node %u by ", old->number);
    put_location(text, site);
    buffer_printf(text, ".\n");
    if (old->role == ROLE_SPARE)
        return;
    buffer_printf(text, "Its fragments are rebuilt in the background; 'liquidctl repair' does it "
                        "now.\n");
    if (old->trouble == TROUBLE_NONE)
        buffer_printf(text, "Keep the old node until 'liquidctl node list' says that it can be "
                            "unplugged.\n");
    else
        buffer_printf(text,
                      "If the old disk still works, do not wipe it until the health is ok.\n");
}

/* The same place, with the tags that it had unless new ones are given. */
static char *line_for(struct command *command, const struct node *old)
{
    if (command->line_count == 0 || line_is_bare(command->lines[0], old->site))
        return old->site->line;
    return command->lines[0];
}

static int replace_one(struct command *command, struct node *old, struct error *err)
{
    struct cluster *cluster = command->cluster;
    const struct node before = command_view(command, old);
    char *line = line_for(command, &before);
    struct node *tenant, *labelled;
    struct recruit *recruit;
    bool own_disk;
    int rc = enlist_begin(&command->enlistment, cluster, &line, 1, command->job, err);

    if (rc < 0)
        return rc;
    recruit = command->enlistment.recruits;
    cluster_lock(cluster);
    tenant = node_at_address(cluster, &recruit->site->address);
    labelled = node_by_id(cluster, &recruit->node);
    cluster_unlock(cluster);
    own_disk = is_own_disk(recruit, old);

    if (own_disk && labelled && strcmp(recruit->site->line, before.site->line) == 0)
        return error_set(
            err, -EEXIST,
            "node %s is healthy, and still holds its data; to replace it all the same, "
            "name a new node, or swap its disk for an empty one",
            before.site->address.location);
    if (tenant && tenant != old && tenant->role != ROLE_RETIRED && tenant->role != ROLE_SPARE)
        return error_set(err, -EEXIST,
                         "%s is already node %u of this volume, and holds its data; name a spare "
                         "or an empty node",
                         recruit->site->address.location, tenant->number);
    if (own_disk)
        return reinstate(command, old, recruit, err);
    if (labelled == old && recruit->directory_count == 0)
        recruit->occupancy = OCCUPANCY_EMPTY;
    if (can_promote(recruit, labelled, old))
        rc = promote(command, old, recruit, err);
    else
        rc = install(command, &old, err);
    tell_of_successor(command, &before, recruit->site);
    if (before.trouble == TROUBLE_BLANK)
        warn_of_unknown_disks(command);
    return rc;
}

static int replace(struct command *command, const json_t *request, struct error *err)
{
    struct node *old;
    int rc;

    if (json_flag_at(request, "blank"))
        return replace_blank(command, err);
    if (command->line_count > 1)
        return error_set(err, -EINVAL, "one node is replaced by one, not by %zu",
                         command->line_count);
    rc = command_find(command, json_text_at(request, "old"), &old, err);
    if (rc < 0)
        return rc;
    if (old->role == ROLE_RETIRED)
        return error_set(err, -EINVAL,
                         "node %u has already been replaced or removed. If its disk is at another "
                         "address, run 'liquidctl node attach'; to use its address again, run "
                         "'liquidctl node add --spare'",
                         old->number);
    return replace_one(command, old, err);
}

int nodes_replace(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                  struct error *err)
{
    return command_perform(volume, replace, request, reply, job, err);
}

/* liquidctl node add and node remove: a new wide group over a new set of nodes. */
#include <inttypes.h>

#include "admin/nodes/command.h"
#include "admin/nodes/nodes.h"
#include "admin/nodes/survival.h"
#include "cluster/disks.h"
#include "staging/staging.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"

struct proposal {
    struct node **nodes;
    size_t count;
    struct shape shape;
    struct code code, former_code;
    bool asks_for_less; /* safety: it has fewer nodes, or a k of the user's choice */
};

static int propose_code(struct command *command, const json_t *request, struct proposal *proposal,
                        struct error *err)
{
    uint64_t k = json_count_at(request, "k");
    int rc;

    if (json_object_get(request, "k") && k == 0)
        return error_set(err, -EINVAL, "k must be at least 1");
    proposal->shape = command->cluster->header.shape;
    proposal->former_code = wide_group(command->cluster)->code;
    proposal->asks_for_less = k > 0 || proposal->count < proposal->former_code.n;
    rc = layout_code(&proposal->shape, proposal->count, k, &proposal->code, err);
    if (rc == 0 && k == 0)
        layout_keep_tolerance(&proposal->code, &proposal->former_code);
    return rc;
}

/* A move needs room for the last object on both sides, and what is staged must follow. */
static int check_room(struct command *command, const struct proposal *proposal, struct error *err)
{
    struct space_forecast forecast =
        space_forecast(command->cluster, &proposal->code, proposal->nodes);
    uint64_t object_bytes = (uint64_t)command->volume->shared.settings.object_bytes;
    struct staging_status staging;
    int64_t short_bytes;

    staging_status(command->volume->staging, &staging);
    short_bytes = (int64_t)(staging.staged_bytes + MIN(forecast.stored_bytes, object_bytes)) -
                  forecast.free_bytes;
    if (!forecast.tightest || short_bytes <= 0)
        return 0;
    return error_set(err, -ENOSPC,
                     "%zu nodes at k = %u would not have room for the data: %s of space would be "
                     "lacking, as %s has too little; delete files and run 'liquidctl gc', or use "
                     "more or larger nodes",
                     proposal->count, proposal->code.k, units_size((uint64_t)short_bytes).text,
                     forecast.tightest);
}

static int check_nodes_up(struct command *command, const struct proposal *proposal,
                          struct error *err)
{
    const struct code *code = &proposal->code;
    struct group *group = xcalloc(1, sizeof(*group) + code->n * sizeof(group->slots[0]));
    int rc;

    group->code = *code;
    for (uint32_t slot = 0; slot < code->n; slot++)
        group->slots[slot].node = proposal->nodes[slot];
    cluster_lock(command->cluster);
    rc = group_check_writable(group, true, err);
    cluster_unlock(command->cluster);
    free(group);
    return rc < 0 ? error_prefix(err, "too few of the nodes are up to move the data") : 0;
}

static int check(struct command *command, const struct proposal *proposal, struct error *err)
{
    int rc = check_nodes_up(command, proposal, err);

    if (rc == 0)
        rc =
            survival_check(command, &proposal->code, proposal->nodes, proposal->asks_for_less, err);
    return rc < 0 ? rc : check_room(command, proposal, err);
}

/* Changing. */
static void enact(struct cluster *cluster, const struct proposal *proposal)
{
    cluster->header.shape = proposal->shape;
    cluster->notes_dirty = true;
    groups_set_wide(cluster, &proposal->code, proposal->nodes);
}

struct movers {
    struct cluster *cluster;
    uint64_t objects, bytes;
};

static int count_movers(void *context, const struct cohort *cohort)
{
    struct movers *movers = context;
    const struct group *group = group_by_number(movers->cluster, cohort->group);

    if (group && !group->current) {
        movers->objects += cohort->objects;
        movers->bytes += cohort->packed_bytes;
    }
    return 0;
}

static void tell_of_move(struct command *command, const struct proposal *proposal)
{
    const struct code *code = &proposal->code, *former = &proposal->former_code;
    struct movers movers = { .cluster = command->cluster };
    struct sharing sharing = survival_of(command->cluster, code, proposal->nodes);
    struct buffer *text = &command->text;
    uint32_t down = 0;

    buffer_printf(text,
                  "The code is now %s (%u, %u): %.2f bytes stored per byte, and any %u node%s may "
                  "be lost.\nIt was %s (%u, %u): %.2f, and %u.\n",
                  code_name(code), code->n, code->k, (double)code->n / code->k,
                  code_tolerance(code), plural(code_tolerance(code)), code_name(former), former->n,
                  former->k, (double)former->n / former->k, code_tolerance(former));
    if (sharing.largest > 1 && sharing.disks > 1)
        buffer_printf(text, "The nodes share %u disks, of which any %u may be lost.\n",
                      sharing.disks, sharing.survived);
    for (size_t i = 0; i < proposal->count; i++)
        down += command_view(command, proposal->nodes[i]).trouble != TROUBLE_NONE;
    if (down > 0)
        buffer_printf(text,
                      "%u of its nodes %s not up. Bring those back, or if they are gone for good, "
                      "replace or remove them.\n",
                      down, down == 1 ? "is" : "are");
    meta_cohorts(command->volume->shared.meta, count_movers, &movers);
    if (movers.objects == 0)
        buffer_printf(text, "Nothing has to move.\n");
    else
        buffer_printf(text,
                      "%" PRIu64 " object%s (%s) will move in the background; 'liquidctl repair' "
                      "finishes the move now.\n",
                      movers.objects, plural(movers.objects), units_size(movers.bytes).text);
}

/* A disk of this volume that is not a member is taken back with what it holds. */
static int admit(struct command *command, struct recruit *recruit, bool as_spare,
                 struct node **known, struct error *err)
{
    const char *location = recruit->site->address.location;
    const struct node *tenant;

    recruit->passed_over = recruit_is_our_disk(recruit);
    cluster_lock(command->cluster);
    *known = recruit->passed_over ? node_by_id(command->cluster, &recruit->node) : NULL;
    tenant = *known ? *known : node_at_address(command->cluster, &recruit->site->address);
    cluster_unlock(command->cluster);
    if (tenant && tenant->role != ROLE_RETIRED && !*known)
        return error_set(err, -EEXIST,
                         "%s is already the address of node %u; for a new disk there, use "
                         "'liquidctl node replace'",
                         location, tenant->number);
    if (tenant && (tenant->role == ROLE_MEMBER || (as_spare && tenant->role != ROLE_RETIRED)))
        return error_set(err, -EEXIST, "%s is already node %u of this volume", location,
                         tenant->number);
    return recruit->passed_over
               ? 0
               : recruit_check_empty(
                     recruit, "check that this is the right disk, and name an empty one", err);
}

/* `nodes` receives those that the volume has already, and NULL for the rest. */
static int admit_all(struct command *command, bool as_spare, struct node **nodes, struct error *err)
{
    struct enlistment *enlistment = &command->enlistment;
    struct table seen = { 0 };
    int rc = enlist_begin(enlistment, command->cluster, command->lines, command->line_count,
                          command->job, err);

    for (size_t i = 0; i < enlistment->count && rc == 0; i++) {
        struct recruit *recruit = &enlistment->recruits[i];
        uint64_t key = hash64(&recruit->node, sizeof(recruit->node), 0);

        rc = admit(command, recruit, as_spare, &nodes[i], err);
        if (rc < 0 || !recruit->passed_over)
            continue;
        if (table_get(&seen, key))
            rc = error_set(err, -EEXIST, "node %s is listed twice, under two names",
                           recruit->site->address.location);
        table_put(&seen, key, recruit);
    }
    table_free(&seen);
    if (rc == 0 && command->cluster->node_count + enlistment->count > ADDRESSES_MAX)
        rc =
            error_set(err, -E2BIG, "a volume has at most %d nodes, spares included", ADDRESSES_MAX);
    return rc < 0 ? rc : enlist_prepare(enlistment, err);
}

/* Changing. Fills the gaps in `nodes`. */
static void enrol(struct command *command, struct node **nodes, enum node_role role)
{
    for (size_t i = 0; i < command->enlistment.count; i++) {
        const struct recruit *recruit = &command->enlistment.recruits[i];

        if (!recruit->passed_over) {
            nodes[i] = enlist_node(&command->enlistment, recruit, role);
            continue;
        }
        nodes[i] = command_take_back(command, recruit, &recruit->node);
        node_set_role(command->cluster, nodes[i], role);
    }
}

/* A new node may be meant to be there, so this is no reason to refuse it. */
static void warn_of_system_disks(struct command *command)
{
    for (size_t i = 0; i < command->enlistment.count; i++) {
        const struct recruit *recruit = &command->enlistment.recruits[i];
        const char *system = disk_system_name(command->cluster, &recruit->facts);

        if (!system)
            continue;
        put_location(&command->text, recruit->site);
        buffer_printf(&command->text,
                      " is on %s, unlike most nodes. Is its disk not mounted? Then take this node "
                      "out again with 'liquidctl node remove' before you mount the disk.\n",
                      system);
    }
}

static int add_spares(struct command *command, struct error *err)
{
    struct node **nodes = xcalloc(command->line_count, sizeof(*nodes));
    int rc = admit_all(command, true, nodes, err);

    if (rc == 0)
        rc = enlist_label(&command->enlistment, err);
    if (rc == 0) {
        change_begin(command->cluster);
        enrol(command, nodes, ROLE_SPARE);
        rc = command_commit(command, err);
    }
    buffer_printf(&command->text, "Added %zu spare%s. A spare takes the place of a lost node.\n",
                  command->line_count, plural(command->line_count));
    free(nodes);
    return rc;
}

/* Checks the proposal with stand-ins for the nodes that are not in the cluster yet. */
static int check_with_recruits(struct command *command, const struct proposal *proposal,
                               struct node **added, struct error *err)
{
    struct node *stand_ins = xcalloc(command->line_count, sizeof(*stand_ins));
    int rc;

    for (size_t i = 0; i < command->line_count; i++) {
        stand_ins[i].site = command->enlistment.recruits[i].site;
        stand_ins[i].facts = command->enlistment.recruits[i].facts;
        added[i] = added[i] ? added[i] : &stand_ins[i];
    }
    rc = check(command, proposal, err);
    for (size_t i = 0; i < command->line_count; i++)
        added[i] = added[i] == &stand_ins[i] ? NULL : added[i];
    free(stand_ins);
    return rc;
}

static int add_members(struct command *command, const json_t *request, struct error *err)
{
    const struct group *wide = wide_group(command->cluster);
    struct proposal proposal = { .count = wide->code.n + command->line_count };
    struct node **added;
    int rc = propose_code(command, request, &proposal, err);

    if (rc < 0)
        return rc;
    proposal.nodes = xreallocarray(group_nodes(wide), proposal.count, sizeof(*proposal.nodes));
    added = proposal.nodes + wide->code.n;
    rc = admit_all(command, false, added, err);
    if (rc == 0)
        rc = check_with_recruits(command, &proposal, added, err);
    if (rc == 0)
        rc = enlist_label(&command->enlistment, err);
    if (rc == 0) {
        change_begin(command->cluster);
        enrol(command, added, ROLE_MEMBER);
        enact(command->cluster, &proposal);
        rc = command_commit(command, err);
    }
    if (rc == 0) {
        buffer_printf(&command->text, "Added %zu node%s.\n", command->line_count,
                      plural(command->line_count));
        tell_of_move(command, &proposal);
    }
    free(proposal.nodes);
    return rc;
}

static int add(struct command *command, const json_t *request, struct error *err)
{
    bool spare = json_flag_at(request, "spare"), most_are_apart;
    int rc;

    if (command->line_count == 0)
        return error_set(err, -EINVAL, "name the nodes to add");
    if (spare && json_object_get(request, "k"))
        return error_set(err, -EINVAL, "a spare does not change the code, so it takes no k");
    cluster_lock(command->cluster);
    most_are_apart = disk_housing(command->cluster, NULL).apart;
    cluster_unlock(command->cluster);
    rc = spare ? add_spares(command, err) : add_members(command, request, err);
    if (rc == 0 && most_are_apart && !command->force)
        warn_of_system_disks(command);
    return rc;
}

int nodes_add(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
              struct error *err)
{
    return command_perform(volume, add, request, reply, job, err);
}

static int find_leavers(struct command *command, struct table *leavers, struct error *err)
{
    if (command->line_count == 0)
        return error_set(err, -EINVAL, "name the nodes to remove");
    for (size_t i = 0; i < command->line_count; i++) {
        struct node *node;
        int rc = command_find(command, command->lines[i], &node, err);

        if (rc < 0)
            return rc;
        if (node->role == ROLE_LEAVING)
            return error_set(err, -EALREADY,
                             "node %u is already leaving; 'liquidctl repair' finishes the move",
                             node->number);
        table_put(leavers, node->number, node);
    }
    return 0;
}

/* Spares and retired nodes have nothing to hand over, unless a slot still draws on them. With
 * --force such a one is forgotten all the same. */
static int dismiss(struct command *command, const struct table *leavers, struct table *idle,
                   struct error *err)
{
    size_t position = 0, waiting = 0, given_up = 0;
    struct table needed;
    int rc = 0;

    cluster_lock_membership(command->cluster);
    meta_lock(command->volume->shared.meta);
    needed = nodes_needed(command->cluster);
    for (struct node *node; rc == 0 && (node = table_next(leavers, &position));) {
        bool is_needed = table_get(&needed, node->number) || command_view(command, node).unsettled;

        if (node->forgotten)
            continue;
        if (table_get(idle, node->number) && (!is_needed || command->force))
            rc = node_forget(command->cluster, node);
        else
            waiting += is_needed;
        given_up += is_needed && node->forgotten;
    }
    meta_unlock(command->volume->shared.meta);
    cluster_unlock_membership(command->cluster);
    table_free(&needed);
    if (waiting > 0)
        buffer_printf(&command->text,
                      "Keep %s until 'liquidctl node list' says that %s can be unplugged.\n",
                      waiting == 1 ? "the node" : "the nodes", waiting == 1 ? "it" : "they");
    if (given_up > 0)
        buffer_printf(&command->text,
                      "%zu may hold fragments that no other node has. Wipe none until the health "
                      "is ok; 'liquidctl node attach' takes a disk back.\n",
                      given_up);
    if (waiting + given_up == 0)
        buffer_printf(&command->text, "%s can be unplugged.\n",
                      leavers->count == 1 ? "It" : "They");
    if (rc == 0)
        rc = records_save(command->cluster);
    return meta_explain(command->volume->shared.meta, rc, err);
}

static int shrink(struct command *command, const json_t *request, const struct table *leavers,
                  struct error *err)
{
    const struct group *wide = wide_group(command->cluster);
    struct proposal proposal = { .nodes = group_nodes(wide) };
    bool changes;
    int rc = 0;

    for (uint32_t slot = 0; slot < wide->code.n; slot++)
        if (!table_get(leavers, proposal.nodes[slot]->number))
            proposal.nodes[proposal.count++] = proposal.nodes[slot];
    changes = proposal.count < wide->code.n || json_object_get(request, "k");
    if (changes)
        rc = propose_code(command, request, &proposal, err);
    if (changes && rc == 0)
        rc = check(command, &proposal, err);
    if (rc == 0) {
        size_t position = 0;

        change_begin(command->cluster);
        for (struct node *node; (node = table_next(leavers, &position));)
            if (node->role == ROLE_SPARE)
                node_set_role(command->cluster, node, ROLE_RETIRED);
        if (changes)
            enact(command->cluster, &proposal);
        rc = command_commit(command, err);
    }
    buffer_printf(&command->text, "Removed %zu node%s.\n", leavers->count, plural(leavers->count));
    if (changes && rc == 0)
        tell_of_move(command, &proposal);
    free(proposal.nodes);
    return rc;
}

static int remove_nodes(struct command *command, const json_t *request, struct error *err)
{
    struct table leavers = { 0 }, idle = { 0 };
    size_t position = 0;
    int rc = find_leavers(command, &leavers, err);

    for (struct node *node; (node = table_next(&leavers, &position));)
        if (!node_holds_slots(node))
            table_put(&idle, node->number, node);
    if (rc == 0)
        rc = shrink(command, request, &leavers, err);
    if (rc == 0)
        rc = dismiss(command, &leavers, &idle, err);
    table_free(&leavers);
    table_free(&idle);
    return rc;
}

int nodes_remove(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err)
{
    return command_perform(volume, remove_nodes, request, reply, job, err);
}

/* liquidctl node add and node remove: a new wide group over a new set of nodes. */
#include <inttypes.h>

#include "admin/nodes/command.h"
#include "admin/nodes/nodes.h"
#include "cluster/goal.h"
#include "staging/staging.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"

/* A proposal, and what the checks and the report need to know of it. */
struct resize {
    struct proposal proposal;
    struct code code_before;
    bool asks_for_less; /* safety: it has fewer nodes, or a k of the user's choice */
};

static int propose_code(struct resize *resize, size_t n, const json_t *request, struct error *err)
{
    struct proposal *proposal = &resize->proposal;
    uint64_t k = json_count_at(request, "k");
    int rc;

    if (json_object_get(request, "k") && k == 0)
        return error_set(err, -EINVAL, "k must be at least 1");
    resize->code_before = proposal->code;
    resize->asks_for_less = k > 0 || n < resize->code_before.n;
    rc = layout_code(&proposal->shape, n, k, &proposal->code, err);
    if (rc == 0 && k == 0)
        layout_keep_tolerance(&proposal->code, &resize->code_before);
    return rc;
}

/* A move needs room for the last object on both sides, and what is staged must follow. */
static int check_room(struct command *command, const struct code *code,
                      struct space_forecast forecast, struct error *err)
{
    uint64_t object_bytes = (uint64_t)command->volume->shared.settings.object_bytes;
    struct staging_status staging;
    int64_t short_bytes;

    staging_status(command->volume->staging, &staging);
    short_bytes = (int64_t)(staging.staged_bytes + MIN(forecast.stored_bytes, object_bytes)) -
                  forecast.free_bytes;
    if (!forecast.tightest || short_bytes <= 0)
        return 0;
    return error_set(err, -ENOSPC,
                     "%u nodes at k = %u would not have room for the data: %s of space would be "
                     "lacking, as %s has too little; delete files and run 'liquidctl gc', or use "
                     "more or larger nodes",
                     code->n, code->k, units_size((uint64_t)short_bytes).text, forecast.tightest);
}

static int check(struct command *command, const struct resize *resize, struct error *err)
{
    struct proposal_forecast forecast;
    int rc;

    proposal_forecast(&resize->proposal, &command->provision, &forecast);
    if (forecast.shortage.code != 0)
        return error_set(err, forecast.shortage.code,
                         "too few of the nodes are up to move the data: %s",
                         forecast.shortage.message);
    rc = command_check_survival(command, &forecast, resize->asks_for_less, err);
    return rc < 0 ? rc : check_room(command, &resize->proposal.code, forecast.space, err);
}

struct movers {
    struct group_state *groups;
    size_t group_count;
    uint64_t objects, bytes;
};

static int count_movers(void *context, const struct cohort *cohort)
{
    struct movers *movers = context;
    const struct group_state *group =
        cluster_find_group(movers->groups, movers->group_count, cohort->group);

    if (group && !group->current) {
        movers->objects += cohort->objects;
        movers->bytes += cohort->packed_bytes;
    }
    return 0;
}

static void tell_of_move(struct command *command, const struct resize *resize)
{
    const struct code *code = &resize->proposal.code, *former = &resize->code_before;
    size_t count;
    struct group_state *groups = cluster_groups(command->cluster, &count);
    const struct group_state *wide = goal_main_group(groups, count);
    struct movers movers = { .groups = groups, .group_count = count };
    struct sharing sharing = wide->sharing;
    struct buffer *text = &command->text;
    uint32_t down = slots_count(&wide->down);

    buffer_printf(text,
                  "The code is now %s (%u, %u): %.2f bytes stored per byte, and any %u node%s may "
                  "be lost.\nIt was %s (%u, %u): %.2f, and %u.\n",
                  code_name(code), code->n, code->k, (double)code->n / code->k,
                  code_tolerance(code), plural(code_tolerance(code)), code_name(former), former->n,
                  former->k, (double)former->n / former->k, code_tolerance(former));
    if (sharing.largest > 1 && sharing.disks > 1)
        buffer_printf(text, "The nodes share %u disks, of which any %u may be lost.\n",
                      sharing.disks, sharing.survived);
    if (down > 0)
        buffer_printf(text,
                      "%u of its nodes %s not up. Bring those back, or if they are gone for good, "
                      "replace or remove them.\n",
                      down, down == 1 ? "is" : "are");
    meta_cohorts(command->volume->shared.meta, count_movers, &movers);
    cluster_groups_free(groups, count);
    if (movers.objects == 0)
        buffer_printf(text, "Nothing has to move.\n");
    else
        buffer_printf(text,
                      "%" PRIu64 " object%s (%s) will move in the background; 'liquidctl repair' "
                      "finishes the move now.\n",
                      movers.objects, plural(movers.objects), units_size(movers.bytes).text);
}

/* A disk of this volume that is not a member is taken back with what it holds. */
static int check_candidate(struct command *command, struct candidate *candidate, bool as_spare,
                           struct error *err)
{
    const char *location = candidate->address->location;
    const struct peer *known = NULL, *occupant;

    candidate->keeps_id = candidate_is_our_disk(candidate);
    if (candidate->keeps_id)
        known = peer_by_id(command->peers, command->peer_count, &candidate->node);
    occupant = known ? known : command_node_at(command, candidate->address);
    if (occupant && occupant->role != ROLE_RETIRED && !known)
        return error_set(err, -EEXIST,
                         "%s is already the address of node %u; for a new disk there, use "
                         "'liquidctl node replace'",
                         location, occupant->number);
    if (occupant && (occupant->role == ROLE_MEMBER || (as_spare && occupant->role != ROLE_RETIRED)))
        return error_set(err, -EEXIST, "%s is already node %u of this volume", location,
                         occupant->number);
    return candidate->keeps_id
               ? 0
               : candidate_check_empty(
                     candidate, "check that this is the right disk, and name an empty one", err);
}

static int prepare_candidates(struct command *command, bool as_spare, struct error *err)
{
    struct provision *provision = &command->provision;
    struct table seen = { 0 };
    int rc = provision_inspect(provision, command->lines, command->line_count, err);

    for (size_t i = 0; i < provision->count && rc == 0; i++) {
        struct candidate *candidate = &provision->candidates[i];
        uint64_t key = hash64(&candidate->node, sizeof(candidate->node), 0);

        rc = check_candidate(command, candidate, as_spare, err);
        if (rc < 0 || !candidate->keeps_id)
            continue;
        if (table_get(&seen, key))
            rc = error_set(err, -EEXIST, "node %s is listed twice, under two names",
                           candidate->address->location);
        table_put(&seen, key, candidate);
    }
    table_free(&seen);
    if (rc == 0 && command->peer_count + provision->count > ADDRESSES_MAX)
        rc =
            error_set(err, -E2BIG, "a volume has at most %d nodes, spares included", ADDRESSES_MAX);
    return rc < 0 ? rc : provision_prepare(provision, err);
}

/* A new node may be meant to be there, so this is no reason to refuse it. */
static void warn_of_system_disks(struct command *command)
{
    for (size_t i = 0; i < command->provision.count; i++) {
        const struct candidate *candidate = &command->provision.candidates[i];
        const char *system = cluster_system_disk_name(command->cluster, &candidate->facts);

        if (!system)
            continue;
        put_location(&command->text, candidate->address);
        buffer_printf(&command->text,
                      " is on %s, unlike most nodes. Is its disk not mounted? Then take this node "
                      "out again with 'liquidctl node remove' before you mount the disk.\n",
                      system);
    }
}

static int add_spares(struct command *command, struct error *err)
{
    int rc = prepare_candidates(command, true, err);

    if (rc == 0)
        rc = provision_label(&command->provision, err);
    if (rc == 0)
        rc = membership_add_spares(&command->provision, err);
    buffer_printf(&command->text, "Added %zu spare%s. A spare takes the place of a lost node.\n",
                  command->line_count, plural(command->line_count));
    return rc;
}

static int add_members(struct command *command, const json_t *request, struct error *err)
{
    struct resize resize = { .proposal = proposal_unchanged(command->cluster) };
    int rc = propose_code(&resize, resize.proposal.code.n + command->line_count, request, err);

    if (rc == 0)
        rc = prepare_candidates(command, false, err);
    if (rc == 0)
        rc = check(command, &resize, err);
    if (rc == 0)
        rc = provision_label(&command->provision, err);
    if (rc == 0)
        rc = membership_resize(&command->provision, &resize.proposal, true, err);
    if (rc < 0)
        return rc;
    buffer_printf(&command->text, "Added %zu node%s.\n", command->line_count,
                  plural(command->line_count));
    tell_of_move(command, &resize);
    return 0;
}

static int add(struct command *command, const json_t *request, struct error *err)
{
    bool spare = json_flag_at(request, "spare"), most_are_apart;
    int rc;

    if (command->line_count == 0)
        return error_set(err, -EINVAL, "name the nodes to add");
    if (spare && json_object_get(request, "k"))
        return error_set(err, -EINVAL, "a spare does not change the code, so it takes no k");
    most_are_apart = cluster_disk_use(command->cluster, 0) != DISK_SYSTEM;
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
        const struct peer *node;
        int rc = command_find(command, command->lines[i], &node, err);

        if (rc < 0)
            return rc;
        if (node->role == ROLE_LEAVING)
            return error_set(err, -EALREADY,
                             "node %u is already leaving; 'liquidctl repair' finishes the move",
                             node->number);
        table_put(leavers, node->number, (void *)node);
    }
    return 0;
}

static void tell_of_leavers(struct command *command, size_t count, struct dismissal dismissal)
{
    size_t waiting = dismissal.waiting, given_up = dismissal.given_up;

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
        buffer_printf(&command->text, "%s can be unplugged.\n", count == 1 ? "It" : "They");
}

static int shrink(struct command *command, const json_t *request, struct resize *resize,
                  struct error *err)
{
    const struct table *leavers = &resize->proposal.leavers;
    size_t n = proposal_count_staying(&resize->proposal, command->cluster);
    bool regroup;
    int rc = 0;

    regroup = n < resize->proposal.code.n || json_object_get(request, "k");
    if (regroup)
        rc = propose_code(resize, n, request, err);
    if (regroup && rc == 0)
        rc = check(command, resize, err);
    if (rc == 0)
        rc = membership_resize(&command->provision, &resize->proposal, regroup, err);
    buffer_printf(&command->text, "Removed %zu node%s.\n", leavers->count, plural(leavers->count));
    if (regroup && rc == 0)
        tell_of_move(command, resize);
    return rc;
}

static int remove_nodes(struct command *command, const json_t *request, struct error *err)
{
    struct resize resize = { .proposal = proposal_unchanged(command->cluster) };
    struct table *leavers = &resize.proposal.leavers;
    struct dismissal dismissal;
    int rc = find_leavers(command, leavers, err);

    if (rc == 0)
        rc = shrink(command, request, &resize, err);
    if (rc == 0)
        rc = membership_dismiss(command->cluster, leavers, command->force, &dismissal, err);
    if (rc == 0)
        tell_of_leavers(command, leavers->count, dismissal);
    table_free(leavers);
    return rc;
}

int nodes_remove(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err)
{
    return command_perform(volume, remove_nodes, request, reply, job, err);
}

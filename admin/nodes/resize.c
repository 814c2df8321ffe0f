/* liquidctl node add, node remove and reshape: a new wide group. */
#include "admin/nodes/nodes.h"
#include "admin/nodes/outcome.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"

/* For `count` members. A k of the user's choice gives each one slot, whatever was to be survived.
 */
static int propose(struct command *command, struct proposal *proposal, size_t count,
                   const json_t *request, struct error *err)
{
    const struct code before = proposal->code;
    uint64_t k = json_count_at(request, "k");
    int rc;

    if (json_object_get(request, "k") && k == 0)
        return error_set(err, -EINVAL, "k must be at least 1");
    if (k == 0 && proposal->shape.survive.count > 0)
        return proposal_weigh(proposal, &command->provision, err);
    rc = proposal_set_code(proposal, count, k, err);
    if (rc == 0 && k == 0)
        layout_keep_tolerance(&proposal->code, &before);
    return rc;
}

/* The user asks for less safety with fewer nodes, or with a layout of their own choice. */
static int check(struct command *command, const struct proposal *proposal, const json_t *request,
                 struct outcome *outcome, struct error *err)
{
    const struct proposal_forecast *after = &outcome->after;
    bool asks_for_less;
    int rc;

    outcome_forecast(command, proposal, outcome);
    if (after->shortage.code != 0)
        return error_set(err, after->shortage.code,
                         "too few of the nodes are up to move the data: %s",
                         after->shortage.message);
    asks_for_less = json_object_get(request, "k") || proposal->shape.survive.count > 0 ||
                    after->node_count < outcome->before.node_count;
    rc = command_check_survival(command, after, asks_for_less, err);
    return rc < 0 ? rc : outcome_check_room(command, outcome, err);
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
                         "'liquidctl node replace TARGET OLD NEW'",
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
    return rc < 0 ? rc : command_prepare(command, err);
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
        buffer_printf(
            &command->text,
            " is on %s, unlike most nodes. Is its disk not mounted? Then take this node out again "
            "with 'liquidctl node remove TARGET NODE' before you mount the disk.\n",
            system);
    }
}

static int add_spares(struct command *command, struct error *err)
{
    int rc = prepare_candidates(command, true, err);

    if (rc == 0 && !command->dry_run)
        rc = provision_label(&command->provision, err);
    if (rc == 0 && !command->dry_run)
        rc = membership_add_spares(&command->provision, err);
    buffer_printf(&command->text, "%s %zu spare%s. A spare takes the place of a lost node.\n",
                  command->dry_run ? "Would add" : "Added", command->line_count,
                  plural(command->line_count));
    return rc;
}

static int add_members(struct command *command, const json_t *request, struct error *err)
{
    struct proposal proposal = proposal_unchanged(command->cluster);
    size_t count = proposal_count_staying(&proposal, command->cluster) + command->line_count;
    struct outcome outcome;
    int rc = prepare_candidates(command, false, err);

    if (rc == 0)
        rc = propose(command, &proposal, count, request, err);
    if (rc == 0)
        rc = check(command, &proposal, request, &outcome, err);
    if (rc == 0 && !command->dry_run)
        rc = provision_label(&command->provision, err);
    if (rc == 0 && !command->dry_run)
        rc = membership_resize(&command->provision, &proposal, true, err);
    if (rc == 0) {
        buffer_printf(&command->text, "%s %zu node%s.\n", command->dry_run ? "Would add" : "Added",
                      command->line_count, plural(command->line_count));
        outcome_tell(command, &proposal, &outcome);
    }
    proposal_free(&proposal);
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
            return error_set(
                err, -EALREADY,
                "node %u is already leaving; 'liquidctl repair TARGET' finishes the move",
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
                      "Keep %s until 'liquidctl node list TARGET' says that %s can be unplugged.\n",
                      waiting == 1 ? "the node" : "the nodes", waiting == 1 ? "it" : "they");
    if (given_up > 0)
        buffer_printf(&command->text,
                      "%zu may hold fragments that no other node has. Wipe none until the health "
                      "is ok; 'liquidctl node attach TARGET NODE' takes a disk back.\n",
                      given_up);
    if (waiting + given_up == 0)
        buffer_printf(&command->text, "%s can be unplugged.\n", count == 1 ? "It" : "They");
}

static bool has_member(const struct table *peers)
{
    size_t position = 0;

    for (const struct peer *peer; (peer = table_next(peers, &position));)
        if (peer->role == ROLE_MEMBER)
            return true;
    return false;
}

static int shrink(struct command *command, const json_t *request, struct proposal *proposal,
                  struct error *err)
{
    size_t leavers = proposal->leavers.count;
    bool regroup = has_member(&proposal->leavers) || json_object_get(request, "k");
    struct outcome outcome;
    int rc = 0;

    if (regroup)
        rc = propose(command, proposal, proposal_count_staying(proposal, command->cluster), request,
                     err);
    if (regroup && rc == 0)
        rc = check(command, proposal, request, &outcome, err);
    if (rc == 0 && !command->dry_run)
        rc = membership_resize(&command->provision, proposal, regroup, err);
    buffer_printf(&command->text, "%s %zu node%s.\n", command->dry_run ? "Would remove" : "Removed",
                  leavers, plural(leavers));
    if (regroup && rc == 0)
        outcome_tell(command, proposal, &outcome);
    return rc;
}

static int remove_nodes(struct command *command, const json_t *request, struct error *err)
{
    struct proposal proposal = proposal_unchanged(command->cluster);
    struct dismissal dismissal;
    int rc = find_leavers(command, &proposal.leavers, err);

    if (rc == 0)
        rc = shrink(command, request, &proposal, err);
    if (rc == 0 && !command->dry_run)
        rc = membership_dismiss(command->cluster, &proposal.leavers, command->force, &dismissal,
                                err);
    if (rc == 0 && !command->dry_run)
        tell_of_leavers(command, proposal.leavers.count, dismissal);
    proposal_free(&proposal);
    return rc;
}

int nodes_remove(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err)
{
    return command_perform(volume, remove_nodes, request, reply, job, err);
}

static int read_survive(const json_t *request, struct survive *out, struct error *err)
{
    uint64_t disks = json_count_at(request, "survive");
    uint64_t domains = json_count_at(request, "survive-domains");

    if ((disks > 0) + (domains > 0) + (json_object_get(request, "k") != NULL) != 1 ||
        MAX(disks, domains) >= SLOTS_MAX)
        return error_set(err, -EINVAL, "give one of --survive, --survive-domains and --k");
    *out = (struct survive){ (uint32_t)MAX(disks, domains), .domains = domains > 0 };
    return 0;
}

static int reshape(struct command *command, const json_t *request, struct error *err)
{
    struct proposal proposal = proposal_unchanged(command->cluster);
    struct outcome outcome;
    int rc = read_survive(request, &proposal.shape.survive, err);

    if (rc == 0)
        rc = propose(command, &proposal, proposal_count_staying(&proposal, command->cluster),
                     request, err);
    if (rc == 0)
        rc = check(command, &proposal, request, &outcome, err);
    if (rc == 0 && !command->dry_run)
        rc = membership_resize(&command->provision, &proposal, true, err);
    if (rc == 0)
        outcome_tell(command, &proposal, &outcome);
    proposal_free(&proposal);
    return rc;
}

int nodes_reshape(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                  struct error *err)
{
    return command_perform(volume, reshape, request, reply, job, err);
}

/* liquidctl node replace: another disk takes a node's slots. */
#include "admin/nodes/nodes.h"
#include "admin/nodes/outcome.h"
#include "cluster/confine.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"

#define USE_AN_EMPTY_ONE "check that this is the right disk, and name an empty one"

/* The location of another node or candidate on the candidate's filesystem, or NULL. */
static const char *find_disk_sharer(const struct command *command,
                                    const struct candidate *candidate)
{
    const struct provision *provision = &command->provision;
    uint64_t disk = candidate->facts.disk;

    for (size_t i = 0; i < command->peer_count && disk != 0; i++) {
        const struct peer *node = &command->peers[i];

        if (node->number != candidate->replaces && node->role != ROLE_RETIRED &&
            node->trouble == TROUBLE_NONE && node->facts.disk == disk &&
            !id_equal(&node->id, &candidate->node))
            return node->location;
    }
    for (size_t i = 0; i < provision->count && disk != 0; i++)
        if (&provision->candidates[i] != candidate && provision->candidates[i].facts.disk == disk)
            return provision->candidates[i].address->location;
    return NULL;
}

/* The mount point of a disk that is not mounted looks just like a new disk, but for this. */
static int check_disk(struct command *command, const struct candidate *candidate, struct error *err)
{
    enum disk_use use = cluster_disk_use(command->cluster, candidate->replaces);
    const char *system =
        use == DISK_SYSTEM ? NULL : cluster_system_disk_name(command->cluster, &candidate->facts);
    const char *sharer = use == DISK_OWN ? find_disk_sharer(command, candidate) : NULL;

    if (command->force || (!system && !sharer))
        return 0;
    return error_set(err, -EMEDIUMTYPE,
                     "%s is on %s%s, but node %u had %s. Is the disk not mounted? Mount it: the "
                     "node's own disk is then used at once, and for a new one run this again. "
                     "With --force the node goes there anyway, and is lost together with that "
                     "filesystem",
                     candidate->address->location, system ? system : "the filesystem of ",
                     system ? "" : sharer, candidate->replaces,
                     use == DISK_OWN ? "a disk of its own" : "another disk");
}

/* A volume with losses to survive gets the layout that suits the new disks. With --force it keeps
 * today's where there is no such layout, or the data would not fit into it. */
static int propose(struct command *command, struct proposal *proposal, struct outcome *outcome,
                   struct error *err)
{
    bool weighs = proposal->shape.survive.count > 0;
    int rc = weighs ? proposal_weigh(proposal, &command->provision, err) : 0;

    outcome_forecast(command, proposal, outcome);
    if (rc == 0 && weighs && outcome->after.space.total_bytes < outcome->before.space.total_bytes)
        rc = outcome_check_room(command, outcome, err);
    if (rc < 0 && !command->force)
        return error_suffix(err,
                            ". With --force the new disk takes the old one's slots as they are");
    if (rc < 0) {
        proposal_free(proposal);
        *proposal = proposal_unchanged(command->cluster);
        outcome_forecast(command, proposal, outcome);
    }
    return command_check_survival(command, &outcome->after, weighs && rc == 0, err);
}

/* `promoted` is a candidate that is a disk of this volume already, or NULL. */
static int hand_over(struct command *command, struct candidate *promoted, struct error *err)
{
    struct proposal proposal = proposal_unchanged(command->cluster);
    struct outcome outcome;
    int rc = propose(command, &proposal, &outcome, err);

    if (promoted)
        promoted->keeps_id = true;
    if (rc == 0 && !command->dry_run && !promoted)
        rc = provision_label(&command->provision, err);
    if (rc == 0 && !command->dry_run)
        rc = membership_replace(&command->provision, &proposal, err);
    if (rc == 0 && (command->dry_run || !outcome.after.unchanged))
        outcome_tell(command, &proposal, &outcome);
    proposal_free(&proposal);
    return rc;
}

/* Where check_disk() has nothing to go by. */
static void warn_of_unknown_disks(struct command *command)
{
    const struct provision *provision = &command->provision;
    bool unknown = false;

    for (size_t i = 0; i < provision->count; i++)
        unknown |= !provision->candidates[i].keeps_id && provision->candidates[i].facts.disk == 0 &&
                   provision->candidates[i].address->parsed.kind == ADDRESS_HTTP;
    if (unknown && !command->force)
        buffer_printf(&command->text,
                      "The server does not say which filesystem a node is on, so check there that "
                      "the disk is mounted.\nIf the old disk was only unmounted, mount it now: it "
                      "is recognised and used again.\n");
}

/* The candidate keeps its id if it is the node's own disk, whose label may be missing or damaged.
 */
static void assign(struct candidate *candidate, const struct peer *old)
{
    candidate->replaces = old->number;
    candidate->keeps_id =
        candidate_has_directory(candidate, &old->id) &&
        (id_equal(&candidate->node, &old->id) || candidate->occupancy == OCCUPANCY_REMAINS);
    if (candidate->keeps_id)
        candidate->node = old->id;
}

static int install(struct command *command, struct error *err)
{
    struct provision *provision = &command->provision;
    int rc = 0;

    for (size_t i = 0; i < provision->count && rc == 0; i++)
        if (!provision->candidates[i].keeps_id)
            rc = candidate_check_empty(&provision->candidates[i], USE_AN_EMPTY_ONE, err);
    if (rc == 0)
        rc = command_prepare(command, err);
    for (size_t i = 0; i < provision->count && rc == 0; i++)
        if (!provision->candidates[i].keeps_id)
            rc = check_disk(command, &provision->candidates[i], err);
    return rc < 0 ? rc : hand_over(command, NULL, err);
}

/* The node's own disk is there after all: at a new address, or without a sound label. */
static int reinstate(struct command *command, const struct candidate *candidate, struct error *err)
{
    bool relabel = candidate->occupancy != OCCUPANCY_OURS;
    int rc = command->dry_run ? 0 : membership_readdress(&command->provision, candidate, err);

    if (rc < 0)
        return rc;
    buffer_printf(&command->text, "Node %u's own disk is at ", candidate->replaces);
    put_location(&command->text, candidate->address);
    buffer_printf(&command->text, "%s. Nothing needs to be rebuilt.\n",
                  relabel && !command->dry_run ? ", and has a new label" : "");
    return 0;
}

static int replace_these_blank(struct command *command, const struct peer **old, struct error *err)
{
    struct provision *provision = &command->provision;
    size_t replaced = 0;
    int rc;

    for (size_t i = 0; i < provision->count; i++) {
        struct candidate *candidate = &provision->candidates[i];

        /* A label of ours without its directory has nothing behind it. */
        if (candidate->occupancy == OCCUPANCY_OURS && candidate->directory_count == 0)
            candidate->occupancy = OCCUPANCY_EMPTY;
        assign(candidate, old[i]);
        replaced += !candidate->keeps_id;
    }
    rc = install(command, err);
    for (size_t i = 0; i < provision->count && rc == 0; i++)
        if (provision->candidates[i].keeps_id)
            rc = reinstate(command, &provision->candidates[i], err);
    if (replaced > 0 && command->dry_run)
        buffer_printf(&command->text, "Would replace %zu blank node%s.\n", replaced,
                      plural(replaced));
    else if (replaced > 0)
        buffer_printf(&command->text,
                      "Replaced %zu blank node%s. The missing fragments are rebuilt in the "
                      "background;\n'liquidctl repair TARGET' does it now.\n",
                      replaced, plural(replaced));
    warn_of_unknown_disks(command);
    return rc;
}

static int replace_blank(struct command *command, struct error *err)
{
    const struct peer **old = xcalloc(command->peer_count, sizeof(*old));
    char **lines = xcalloc(command->peer_count, sizeof(*lines));
    size_t count = 0;
    int rc = 0;

    for (size_t i = 0; i < command->peer_count; i++) {
        const struct peer *node = &command->peers[i];

        if (node->trouble == TROUBLE_BLANK && node->role != ROLE_RETIRED &&
            !location_is_left_out(node->address->location)) {
            old[count] = node;
            lines[count++] = node->address->line;
        }
    }
    if (count == 0)
        buffer_printf(&command->text, "No node is blank, so nothing was replaced.\n");
    else
        rc = provision_inspect(&command->provision, lines, count, err);
    if (count > 0 && rc == 0)
        rc = replace_these_blank(command, old, err);
    free(old);
    free(lines);
    return rc;
}

/* The successor is a disk of this volume already, and keeps what it holds. */
static int promote(struct command *command, struct candidate *candidate, struct error *err)
{
    int rc = check_disk(command, candidate, err);

    return rc < 0 ? rc : hand_over(command, candidate, err);
}

/* `labelled` is the node that the candidate's label names, if the cluster has it. */
static bool can_promote(const struct candidate *candidate, const struct peer *labelled,
                        const struct peer *old)
{
    if (!candidate_is_our_disk(candidate))
        return false;
    return !labelled || labelled->role == ROLE_RETIRED ||
           (labelled->role == ROLE_SPARE && old->role != ROLE_SPARE);
}

static void tell_of_successor(struct command *command, const struct peer *old,
                              const struct node_address *address)
{
    struct buffer *text = &command->text;

    buffer_printf(text, "%s node %u by ", command->dry_run ? "Would replace" : "Replaced",
                  old->number);
    put_location(text, address);
    buffer_printf(text, ".\n");
    if (old->role == ROLE_SPARE || command->dry_run)
        return;
    buffer_printf(
        text,
        "Its fragments are rebuilt in the background; 'liquidctl repair TARGET' does it now.\n");
    if (old->trouble == TROUBLE_NONE)
        buffer_printf(text, "Keep the old node until 'liquidctl node list TARGET' says that it can "
                            "be unplugged.\n");
    else
        buffer_printf(text,
                      "If the old disk still works, do not wipe it until the health is ok.\n");
}

/* The same place, with the tags that it had unless new ones are given. */
static char *line_for(struct command *command, const struct peer *old)
{
    if (command->line_count == 0 || line_is_bare(command->lines[0], old->address))
        return old->address->line;
    return command->lines[0];
}

static int replace_one(struct command *command, const struct peer *old, struct error *err)
{
    char *line = line_for(command, old);
    const struct peer *occupant, *labelled;
    struct candidate *candidate;
    int rc = provision_inspect(&command->provision, &line, 1, err);

    if (rc < 0)
        return rc;
    candidate = command->provision.candidates;
    occupant = command_node_at(command, candidate->address);
    labelled = peer_by_id(command->peers, command->peer_count, &candidate->node);
    assign(candidate, old);
    if (candidate->keeps_id && labelled &&
        strcmp(candidate->address->line, old->address->line) == 0)
        return error_set(
            err, -EEXIST,
            "node %s is healthy, and still holds its data; to replace it all the same, "
            "name a new node, or swap its disk for an empty one",
            old->address->location);
    if (occupant && occupant != old && occupant->role != ROLE_RETIRED &&
        occupant->role != ROLE_SPARE)
        return error_set(err, -EEXIST,
                         "%s is already node %u of this volume, and holds its data; name a spare "
                         "or an empty node",
                         candidate->address->location, occupant->number);
    if (candidate->keeps_id)
        return reinstate(command, candidate, err);
    if (labelled == old && candidate->directory_count == 0)
        candidate->occupancy = OCCUPANCY_EMPTY;
    if (can_promote(candidate, labelled, old))
        rc = promote(command, candidate, err);
    else
        rc = install(command, err);
    tell_of_successor(command, old, candidate->address);
    if (old->trouble == TROUBLE_BLANK)
        warn_of_unknown_disks(command);
    return rc;
}

static int replace(struct command *command, const json_t *request, struct error *err)
{
    const struct peer *old;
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
                         "address, run 'liquidctl node attach TARGET NODE'; to use its address "
                         "again, run 'liquidctl node add --spare TARGET NODE'",
                         old->number);
    return replace_one(command, old, err);
}

int nodes_replace(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                  struct error *err)
{
    return command_perform(volume, replace, request, reply, job, err);
}

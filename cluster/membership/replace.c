/* liquidctl node replace: another disk takes a node's slots. */
#include "cluster/membership/command.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"

#define USE_AN_EMPTY_ONE "a replacement must be empty"

/* Changing. Returns whether this is news of a failure. */
static bool succeed(struct cluster *cluster, struct node *old, struct node *heir, bool readable)
{
    bool failed = node_holds_slots(old) && old->trouble != TROUBLE_NONE && !old->failure_counted;

    slots_hand_over(cluster, old, heir, readable);
    return failed;
}

/* The recruits are in the order of `old`. An old node whose address has been taken is forgotten:
 * the user has said that its disk is gone. */
static int install(struct command *command, struct node *const *old, struct error *err)
{
    struct enlistment *enlistment = &command->enlistment;
    struct cluster *cluster = command->cluster;
    uint32_t failures = 0;
    int rc = 0;

    for (size_t i = 0; i < enlistment->count && rc == 0; i++)
        rc = recruit_check_empty(&enlistment->recruits[i], USE_AN_EMPTY_ONE, err);
    if (rc == 0)
        rc = enlist_prepare(enlistment, err);
    if (rc == 0)
        rc = enlist_label(enlistment, err);
    if (rc < 0)
        return rc;
    change_begin(cluster);
    for (size_t i = 0; i < enlistment->count; i++) {
        const struct recruit *recruit = &enlistment->recruits[i];
        bool in_place = address_same_place(&old[i]->site->address, &recruit->site->address);

        if (in_place && !node_is_gone(old[i]))
            health_set(cluster, old[i], TROUBLE_BLANK, "it has been replaced");
        failures +=
            succeed(cluster, old[i], enlist_node(enlistment, recruit, old[i]->role), !in_place);
    }
    history_add(cluster, failures);
    return command_commit(command, err);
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
    if (count > 0)
        rc = enlist_begin(&command->enlistment, cluster, lines, count, command->job, err);

    /* A label of ours without its directory has nothing behind it. */
    for (size_t i = 0; i < count && rc == 0; i++) {
        struct recruit *recruit = &command->enlistment.recruits[i];

        if (recruit->occupancy == OCCUPANCY_OURS && recruit->directory_count == 0)
            recruit->occupancy = OCCUPANCY_EMPTY;
    }
    if (count > 0 && rc == 0)
        rc = install(command, old, err);
    if (count == 0)
        buffer_printf(&command->text, "No node is blank, so nothing was replaced.\n");
    else
        buffer_printf(&command->text,
                      "Replaced %zu blank node%s. The missing fragments are rebuilt in the "
                      "background;\n'liquidctl repair' does it now.\n",
                      count, plural(count));
    free(old);
    free(lines);
    return rc;
}

static bool holds_directory(const struct recruit *recruit, const struct id *id)
{
    for (size_t i = 0; i < recruit->directory_count; i++)
        if (id_equal(&recruit->directories[i], id))
            return true;
    return false;
}

/* The node's own disk is there after all: at a new address, or with a damaged label. */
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
        rc = meta_explain(command->volume->meta,
                          labels_send(cluster, &node, 1, job_cancel(command->job)), err);
    if (rc < 0)
        return rc;
    if (relabel && command_view(command, node).label_stale)
        return error_set(err, -EIO, "cannot write the label of %s; check that it is writable",
                         recruit->site->address.location);
    probe_nodes(cluster, PROBE_URGENT, job_cancel(command->job));
    buffer_printf(&command->text, "Node %u's own disk is at ", node->number);
    put_location(&command->text, recruit->site);
    buffer_printf(&command->text, "%s. Nothing needs to be rebuilt.\n",
                  relabel ? ", and has a new label" : "");
    return 0;
}

static int promote(struct command *command, struct node *old, struct node *spare, struct error *err)
{
    change_begin(command->cluster);
    history_add(command->cluster, succeed(command->cluster, old, spare, true));
    return command_commit(command, err);
}

static void tell_of_successor(struct command *command, const struct node *old,
                              const struct site *site)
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
    own_disk = holds_directory(recruit, &old->id) &&
               (labelled == old || recruit->occupancy == OCCUPANCY_REMAINS);

    if (own_disk && labelled && strcmp(recruit->site->line, before.site->line) == 0)
        return error_set(err, -EEXIST,
                         "node %s is healthy, and still holds its data; put an empty disk there "
                         "first, or name a new node",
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
    if (labelled && labelled != old && labelled->role == ROLE_SPARE && node_holds_slots(old))
        rc = promote(command, old, labelled, err);
    else
        rc = install(command, &old, err);
    tell_of_successor(command, &before, recruit->site);
    return rc;
}

/* A slot remembers one former node, so a second change could cut off fragments that are sound. */
static bool is_still_being_filled(struct command *command, const struct node *node)
{
    const struct cluster *cluster = command->cluster;
    bool filling = false;

    cluster_lock(command->cluster);
    for (size_t i = 0; i < cluster->group_count; i++) {
        const struct group *group = cluster->groups[i];

        for (const struct slot *slot = group->slots; slot < group->slots + group->code.n; slot++)
            filling |= slot->node == node && node->trouble == TROUBLE_NONE && slot->former &&
                       slot->former->trouble == TROUBLE_NONE;
    }
    cluster_unlock(command->cluster);
    return filling;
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
                         "node %u has already been replaced or removed; to use its address again, "
                         "run 'liquidctl node add --spare'",
                         old->number);
    if (is_still_being_filled(command, old))
        return error_set(err, -EBUSY,
                         "node %u is still taking over from the node that it replaced; run "
                         "'liquidctl repair' first",
                         old->number);
    return replace_one(command, old, err);
}

int cluster_node_replace(struct volume *volume, const json_t *request, json_t *reply,
                         struct job *job, struct error *err)
{
    return command_perform(volume, replace, request, reply, job, err);
}

/* liquidctl node attach: a disk of this volume is at an address that nothing probes. */
#include "admin/nodes/command.h"
#include "admin/nodes/nodes.h"
#include "admin/nodes/recognize.h"
#include "util/mem.h"

static bool is_our_directory(struct command *command, const struct recruit *recruit,
                             const struct id *id)
{
    bool known;

    cluster_lock(command->cluster);
    known = node_by_id(command->cluster, id) != NULL;
    cluster_unlock(command->cluster);
    return known || recognize_directory(command->volume, recruit->site->endpoint, id,
                                        job_cancel(command->job));
}

/* The id of the node whose disk this is, or NULL. */
static const struct id *identify(struct command *command, const struct recruit *recruit)
{
    if (recruit->occupancy == OCCUPANCY_OURS)
        return recruit_is_our_disk(recruit) ? &recruit->node : NULL;
    for (size_t i = 0; i < recruit->directory_count && recruit->occupancy == OCCUPANCY_REMAINS; i++)
        if (is_our_directory(command, recruit, &recruit->directories[i]))
            return &recruit->directories[i];
    return NULL;
}

static int explain_stranger(const struct recruit *recruit, struct error *err)
{
    int rc = recruit->occupancy == OCCUPANCY_OURS
                 ? 0
                 : recruit_check_empty(recruit, "only disks of this one can be attached", err);

    if (rc < 0)
        return rc;
    return error_set(err, -ENOENT,
                     "%s holds no data of this volume. Is its disk not mounted? Name the directory "
                     "that has the file 'label'",
                     recruit->site->address.location);
}

/* Locked. A node has one address, so one that works is not given up for a copy. */
static int check_not_a_copy(const struct cluster *cluster, const struct recruit *recruit,
                            const struct id *id, struct error *err)
{
    const struct node *node = node_by_id(cluster, id);

    if (!node || node->trouble != TROUBLE_NONE || node->role == ROLE_RETIRED ||
        node->site->endpoint == recruit->site->endpoint)
        return 0;
    return error_set(err, -EEXIST,
                     "%s is a copy of node %u, or another name for it, and that node is up at %s; "
                     "to use this address instead, give it as NEW to 'liquidctl node replace'",
                     recruit->site->address.location, node->number, node->site->address.location);
}

static int identify_all(struct command *command, const struct id **ids, struct error *err)
{
    struct cluster *cluster = command->cluster;
    int rc = 0;

    for (size_t i = 0; i < command->line_count; i++)
        ids[i] = identify(command, &command->enlistment.recruits[i]);
    cluster_lock(cluster);
    if (cluster->node_count + command->line_count > ADDRESSES_MAX)
        rc = error_set(err, -E2BIG, "a volume has at most %d nodes", ADDRESSES_MAX);
    for (size_t i = 0; i < command->line_count && rc == 0; i++) {
        const struct recruit *recruit = &command->enlistment.recruits[i];

        rc = ids[i] ? check_not_a_copy(cluster, recruit, ids[i], err)
                    : explain_stranger(recruit, err);
    }
    cluster_unlock(cluster);
    return rc;
}

static void tell_of_nodes(struct command *command, struct node *const *nodes)
{
    size_t count;
    struct peer *peers = cluster_peers(command->volume->cluster, &count);

    for (size_t i = 0; i < command->line_count; i++) {
        const struct peer *peer = cluster_find_peer(peers, count, nodes[i]->number);

        if (!peer)
            continue;
        put_location(&command->text, command->enlistment.recruits[i].site);
        buffer_printf(&command->text, " is node %u. %s\n", peer->number,
                      peer->role != ROLE_RETIRED ? "It is in service."
                      : peer->needed             ? "It is retired, and its fragments are read."
                                     : "It is retired, and has nothing that is missing.");
    }
    buffer_printf(&command->text, "What is missing is rebuilt in the background; 'liquidctl "
                                  "repair' does it now.\n");
    free(peers);
}

static int take_back_all(struct command *command, const struct id **ids, struct error *err)
{
    const struct recruit *recruits = command->enlistment.recruits;
    struct node **nodes = xcalloc(command->line_count, sizeof(*nodes));
    int rc;

    change_begin(command->cluster);
    for (size_t i = 0; i < command->line_count; i++)
        nodes[i] = command_take_back(command, &recruits[i], ids[i]);
    rc = command_commit(command, err);
    for (size_t i = 0; i < command->line_count && rc == 0; i++)
        if (recruits[i].occupancy != OCCUPANCY_OURS)
            rc = command_relabel(command, nodes[i], err);
    if (rc == 0) {
        rc = survey_wanted(command->cluster, command->job);
        rc = rc == -EINTR ? error_set(err, rc, "interrupted")
                          : meta_explain(command->volume->shared.meta, rc, err);
    }
    if (rc == 0)
        tell_of_nodes(command, nodes);
    free(nodes);
    return rc;
}

static int attach(struct command *command, const json_t *request, struct error *err)
{
    const struct id **ids;
    int rc;

    (void)request;
    if (command->line_count == 0)
        return error_set(err, -EINVAL, "name the nodes to attach");
    ids = xcalloc(command->line_count, sizeof(*ids));
    rc = enlist_begin(&command->enlistment, command->cluster, command->lines, command->line_count,
                      command->job, err);
    if (rc == 0)
        rc = identify_all(command, ids, err);
    if (rc == 0)
        rc = take_back_all(command, ids, err);
    free(ids);
    return rc;
}

int nodes_attach(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err)
{
    return command_perform(volume, attach, request, reply, job, err);
}

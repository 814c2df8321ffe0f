/* liquidctl node attach: a disk of this volume is at an address that nothing probes. */
#include "admin/nodes/command.h"
#include "admin/nodes/nodes.h"
#include "admin/nodes/recognize.h"
#include "util/mem.h"

static bool is_our_directory(struct command *command, const struct candidate *candidate,
                             const struct id *id)
{
    return peer_by_id(command->peers, command->peer_count, id) ||
           recognize_directory(command->volume, candidate->address->endpoint, id,
                               job_cancel(command->job));
}

/* The id of the node whose disk this is, or NULL. */
static const struct id *identify(struct command *command, const struct candidate *candidate)
{
    if (candidate->occupancy == OCCUPANCY_OURS)
        return candidate_is_our_disk(candidate) ? &candidate->node : NULL;
    for (size_t i = 0; i < candidate->directory_count && candidate->occupancy == OCCUPANCY_REMAINS;
         i++)
        if (is_our_directory(command, candidate, &candidate->directories[i]))
            return &candidate->directories[i];
    return NULL;
}

static int explain_not_ours(const struct candidate *candidate, struct error *err)
{
    int rc = candidate->occupancy == OCCUPANCY_OURS
                 ? 0
                 : candidate_check_empty(candidate, "only disks of this one can be attached", err);

    if (rc < 0)
        return rc;
    return error_set(err, -ENOENT,
                     "%s holds no data of this volume. Is its disk not mounted? Name the directory "
                     "that has the file 'label'",
                     candidate->address->location);
}

/* A node has one address, so one that works is not given up for a copy. */
static int check_not_a_copy(const struct command *command, const struct candidate *candidate,
                            struct error *err)
{
    const struct peer *node = peer_by_id(command->peers, command->peer_count, &candidate->node);

    if (!node || node->trouble != TROUBLE_NONE || node->role == ROLE_RETIRED ||
        node->address->endpoint == candidate->address->endpoint)
        return 0;
    return error_set(
        err, -EEXIST,
        "%s is a copy of node %u, or another name for it, and that node is up at %s; "
        "to use this address instead, give it as NEW to 'liquidctl node replace TARGET OLD NEW'",
        candidate->address->location, node->number, node->address->location);
}

static int identify_all(struct command *command, struct error *err)
{
    int rc = 0;

    if (command->peer_count + command->line_count > ADDRESSES_MAX)
        return error_set(err, -E2BIG, "a volume has at most %d nodes", ADDRESSES_MAX);
    for (size_t i = 0; i < command->line_count && rc == 0; i++) {
        struct candidate *candidate = &command->provision.candidates[i];
        const struct id *id = identify(command, candidate);

        if (!id)
            return explain_not_ours(candidate, err);
        candidate->node = *id;
        candidate->keeps_id = true;
        rc = check_not_a_copy(command, candidate, err);
    }
    return rc;
}

static void tell_of_nodes(struct command *command)
{
    size_t count;
    struct peer *peers = cluster_peers(command->volume->cluster, &count);

    for (size_t i = 0; i < command->line_count; i++) {
        const struct peer *peer = peer_by_id(peers, count, &command->provision.candidates[i].node);

        if (!peer)
            continue;
        put_location(&command->text, command->provision.candidates[i].address);
        buffer_printf(&command->text, " is node %u. %s\n", peer->number,
                      peer->role != ROLE_RETIRED ? "It is in service."
                      : peer->needed             ? "It is retired, and its fragments are read."
                                     : "It is retired, and has nothing that is missing.");
    }
    buffer_printf(
        &command->text,
        "What is missing is rebuilt in the background; 'liquidctl repair TARGET' does it now.\n");
    free(peers);
}

static int attach(struct command *command, const json_t *request, struct error *err)
{
    int rc;

    (void)request;
    if (command->line_count == 0)
        return error_set(err, -EINVAL, "name the nodes to attach");
    rc = provision_inspect(&command->provision, command->lines, command->line_count, err);
    if (rc == 0)
        rc = identify_all(command, err);
    if (rc == 0)
        rc = membership_attach(&command->provision, err);
    if (rc == 0)
        tell_of_nodes(command);
    return rc;
}

int nodes_attach(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err)
{
    return command_perform(volume, attach, request, reply, job, err);
}

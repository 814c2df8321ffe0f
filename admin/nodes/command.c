#include "admin/nodes/command.h"

#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"
#include "volume/volume.h"

static int read_lines(struct command *command, const json_t *request, struct error *err)
{
    const json_t *nodes = json_object_get(request, "nodes");
    size_t count = json_array_size(nodes);

    if (count > ADDRESSES_MAX)
        return error_set(err, -E2BIG, "more than %d nodes in one command", ADDRESSES_MAX);
    command->lines = xcalloc(count, sizeof(*command->lines));
    for (size_t i = 0; i < count; i++) {
        const char *line = json_string_value(json_array_get(nodes, i));

        if (!line)
            return error_set(err, -EINVAL, "a node must be given as text");
        command->lines[command->line_count++] = xstrdup(line);
    }
    return 0;
}

static int run_body(struct command *command, command_fn *body, const json_t *request,
                    struct error *err)
{
    int rc = membership_begin(command->cluster, job_cancel(command->job), err);

    if (rc < 0)
        return rc;
    command->peers = cluster_peers(command->cluster, &command->peer_count);
    command->provision = (struct provision){ .cluster = command->cluster, .job = command->job };
    rc = body(command, request, err);
    provision_end(&command->provision);
    membership_end(command->cluster);
    free(command->peers);
    return rc;
}

int command_perform(struct volume *volume, command_fn *body, const json_t *request, json_t *reply,
                    struct job *job, struct error *err)
{
    struct command command = { .volume = volume, .cluster = volume->cluster, .job = job };
    int rc;

    if (!volume_is_writer(&volume->shared))
        return error_set(err, -EROFS, "this VOLUME is read-only; change the nodes on the writer");
    command.force = json_flag_at(request, "force");
    command.dry_run = json_flag_at(request, "dry-run");
    rc = read_lines(&command, request, err);
    if (rc == 0)
        rc = run_body(&command, body, request, err);
    if (rc == 0)
        rc = volume_flush(volume, err);
    if (command.dry_run)
        buffer_printf(&command.text, "This was a dry run: nothing has changed.\n");
    if (rc == 0 && command.text.size > 0)
        json_object_set_new(reply, "text", json_lines((const char *)command.text.data));
    for (size_t i = 0; i < command.line_count; i++)
        free(command.lines[i]);
    free(command.lines);
    buffer_free(&command.text);
    return rc;
}

const struct peer *command_node_at(const struct command *command,
                                   const struct node_address *address)
{
    const struct peer *found = NULL;

    for (size_t i = 0; i < command->peer_count; i++)
        if (address_same_place(&command->peers[i].address->parsed, &address->parsed) &&
            (!found || found->role == ROLE_RETIRED))
            found = &command->peers[i];
    return found;
}

const struct peer *peer_by_id(const struct peer *peers, size_t count, const struct id *id)
{
    for (size_t i = 0; i < count; i++)
        if (id_equal(&peers[i].id, id))
            return &peers[i];
    return NULL;
}

/* The node that a name from a person means. Counts those in service that it may mean. */
static const struct peer *node_meant(const struct command *command, const struct address *name,
                                     size_t *in_service)
{
    const struct peer *found = NULL;

    for (size_t i = 0; i < command->peer_count; i++) {
        const struct peer *node = &command->peers[i];

        if (!address_answers_to(&node->address->parsed, name))
            continue;
        *in_service += node->role != ROLE_RETIRED;
        if (!found || found->role == ROLE_RETIRED)
            found = node;
    }
    return found;
}

int command_find(const struct command *command, const char *name, const struct peer **out,
                 struct error *err)
{
    bool by_number = name[0] != '\0' && name[strspn(name, "0123456789")] == '\0';
    struct address address = { 0 };
    uint64_t number = 0;
    size_t in_service = 0;
    int rc = by_number ? units_parse_count(name, 0, UINT32_MAX, &number, err)
                       : address_parse(name, &address, err);

    if (rc < 0)
        return rc;
    *out = by_number ? cluster_find_peer(command->peers, command->peer_count, (uint32_t)number)
                     : node_meant(command, &address, &in_service);
    address_free(&address);
    if (!*out)
        return error_set(err, -ENOENT,
                         "%s is not a node of this volume; 'liquidctl node list TARGET' shows them",
                         name);
    if (in_service > 1)
        return error_set(err, -EINVAL,
                         "%s could mean %zu nodes; add its endpoint= or profile=, or give its "
                         "number from 'liquidctl node list TARGET'",
                         name, in_service);
    return 0;
}

int command_prepare(struct command *command, struct error *err)
{
    return command->dry_run ? provision_pretend(&command->provision, err)
                            : provision_prepare(&command->provision, err);
}

int command_check_survival(const struct command *command, const struct proposal_forecast *forecast,
                           bool asks_for_less, struct error *err)
{
    const struct sharing *after = &forecast->sharing;

    if (command->force || after->disks == forecast->node_count ||
        after->survived >= forecast->survived_before || (asks_for_less && after->fatal == 0))
        return 0;
    return error_set(err, -EMEDIUMTYPE,
                     "%u %s would be on the disk of %s, so the data would survive the loss of %u "
                     "disk%s in place of %u. Is a new disk not mounted? Mount it, or choose other "
                     "nodes. --force accepts the risk",
                     after->largest, forecast->weighted ? "slots" : "nodes", forecast->crowded,
                     after->survived, plural(after->survived), forecast->survived_before);
}

void put_location(struct buffer *text, const struct node_address *address)
{
    char *shown = text_printable(address->location, strlen(address->location));

    buffer_printf(text, "%s", shown);
    free(shown);
}

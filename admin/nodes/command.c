#include "admin/nodes/command.h"

#include "cluster/disks.h"
#include "cluster/discovery.h"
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

static int get_ready(struct command *command, struct error *err)
{
    struct volume *volume = command->volume;
    int rc;

    if (!wide_group(command->cluster))
        return error_set(err, -EINVAL, "the volume has no nodes");
    rc = probe_nodes(command->cluster, PROBE_URGENT, job_cancel(command->job));
    if (rc == -EINTR)
        return error_set(err, rc, "interrupted");
    if (rc == 0)
        rc = groups_tidy(command->cluster);
    return meta_explain(volume->shared.meta, rc, err);
}

int command_perform(struct volume *volume, command_fn *body, const json_t *request, json_t *reply,
                    struct job *job, struct error *err)
{
    struct command command = { .volume = volume, .cluster = volume->cluster, .job = job };
    int rc;

    if (!volume_is_writer(&volume->shared))
        return error_set(err, -EROFS, "this VOLUME is read-only; change the nodes on the writer");
    command.force = json_flag_at(request, "force");
    rc = job_lock_acquire(&command.cluster->commands, job_cancel(job), err);
    if (rc < 0)
        return rc;
    rc = read_lines(&command, request, err);
    if (rc == 0)
        rc = get_ready(&command, err);
    if (rc == 0)
        rc = body(&command, request, err);
    enlist_end(&command.enlistment);
    job_lock_release(&command.cluster->commands);
    if (rc == 0)
        rc = volume_flush(volume, err);
    if (rc == 0 && command.text.size > 0)
        json_object_set_new(reply, "text", json_lines((const char *)command.text.data));
    for (size_t i = 0; i < command.line_count; i++)
        free(command.lines[i]);
    free(command.lines);
    buffer_free(&command.text);
    return rc;
}

struct node *node_at_address(const struct cluster *cluster, const struct address *address)
{
    struct node *found = NULL;

    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];

        if (address_same_place(&node->site->address, address) &&
            (!found || found->role == ROLE_RETIRED))
            found = node;
    }
    return found;
}

/* Locked. Likewise for a name that a person gives. Counts those in service that it may mean. */
static struct node *node_meant(const struct cluster *cluster, const struct address *name,
                               size_t *in_service)
{
    struct node *found = NULL;

    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];

        if (!address_answers_to(&node->site->address, name))
            continue;
        *in_service += node->role != ROLE_RETIRED;
        if (!found || found->role == ROLE_RETIRED)
            found = node;
    }
    return found;
}

int command_find(struct command *command, const char *name, struct node **out, struct error *err)
{
    bool by_number = name[0] != '\0' && name[strspn(name, "0123456789")] == '\0';
    struct address address = { 0 };
    uint64_t number = 0;
    size_t in_service = 0;
    int rc = by_number ? units_parse_count(name, 0, UINT32_MAX, &number, err)
                       : address_parse(name, &address, err);

    if (rc < 0)
        return rc;
    cluster_lock(command->cluster);
    *out = by_number ? node_by_number(command->cluster, (uint32_t)number)
                     : node_meant(command->cluster, &address, &in_service);
    cluster_unlock(command->cluster);
    address_free(&address);
    if (!*out)
        return error_set(err, -ENOENT,
                         "%s is not a node of this volume; 'liquidctl node list' shows them", name);
    if (in_service > 1)
        return error_set(err, -EINVAL,
                         "%s could mean %zu nodes; add its endpoint= or profile=, or give its "
                         "number from 'liquidctl node list'",
                         name, in_service);
    return 0;
}

bool line_is_bare(const char *line, const struct node_address *site)
{
    char *bare = address_format(&(struct address){ .location = site->address.location }, false);
    bool same = strcmp(line, bare) == 0;

    free(bare);
    return same;
}

struct node *command_take_back(struct command *command, const struct recruit *recruit,
                               const struct id *id)
{
    struct node *node = node_by_id(command->cluster, id);
    bool keeps_tags = node && line_is_bare(recruit->site->line, node->site);

    node = returns_take_back(command->cluster, keeps_tags ? node->site : recruit->site, id);
    node->facts = recruit->facts;
    return node;
}

int command_relabel(struct command *command, struct node *node, struct error *err)
{
    int rc = labels_send(command->cluster, &node, 1, job_cancel(command->job));
    const struct node view = command_view(command, node);

    if (rc == 0 && view.label_stale)
        return error_set(err, -EIO, "cannot write the label of %s; check that it is writable",
                         view.site->address.location);
    probe_nodes(command->cluster, PROBE_URGENT, job_cancel(command->job));
    return meta_explain(command->volume->shared.meta, rc, err);
}

int command_commit(struct command *command, struct error *err)
{
    int rc = change_end(command->cluster);

    disks_review(command->cluster);
    if (rc == 0)
        enlist_keep(&command->enlistment);
    if (rc == 0)
        rc = groups_tidy(command->cluster);
    rc = meta_explain(command->volume->shared.meta, rc, err);
    if (rc == 0)
        rc = volume_refresh_settings(command->volume, err);
    return rc < 0 ? rc : groups_set_narrow(command->cluster, err);
}

struct node command_view(struct command *command, const struct node *node)
{
    struct node view;

    cluster_lock(command->cluster);
    view = *node;
    cluster_unlock(command->cluster);
    return view;
}

void put_location(struct buffer *text, const struct node_address *site)
{
    char *shown = text_printable(site->address.location, strlen(site->address.location));

    buffer_printf(text, "%s", shown);
    free(shown);
}

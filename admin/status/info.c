/* Where one file or subtree is stored, and how safe it is. */
#include "admin/status/status.h"
#include "admin/subtree.h"
#include "cluster/cluster.h"
#include "repair/margin.h"
#include "util/json.h"
#include "util/mem.h"

struct file_info {
    struct meta *meta;
    struct cluster *cluster;
    struct group_state *groups;
    size_t group_count;
    struct number_set used_groups;
    struct margin worst;
    uint64_t objects, staged_objects;
};

static void put_margin(json_t *object, const struct margin *margin)
{
    json_t *survives = json_put_object(object, "margin");

    json_put_count(survives, "nodes", margin->nodes);
    json_put_count(survives, "domains", margin->domains);
    json_object_set_new(object, "readable", json_boolean(margin->reachable && !margin->withheld));
}

static void describe_stored(struct file_info *file, const struct meta_object *record,
                            const struct group_state *group, const struct slots *missing,
                            json_t *object)
{
    struct margin margin = margin_of(group, missing);

    json_put_text(object, "name", id_hex(&record->name).text);
    json_put_count(object, "group", group->number);
    json_put_text(object, "class", status_class_name(group->class));
    json_put_count(object, "n", group->code.n);
    json_put_count(object, "k", group->code.k);
    json_put_count(object, "fragments", margin.available);
    put_margin(object, &margin);
    number_set_add(&file->used_groups, group->number);
    file->worst.nodes = MIN(file->worst.nodes, margin.nodes);
    file->worst.domains = MIN(file->worst.domains, margin.domains);
    file->worst.reachable &= margin.reachable && !margin.withheld;
}

static int describe_object(struct file_info *file, uint64_t id, json_t *objects)
{
    const struct group_state *group = NULL;
    struct meta_object record;
    struct slots missing;
    json_t *object;
    int rc = meta_object_missing(file->meta, id, &record, &missing);

    if (rc < 0)
        return rc == -ENOENT ? 0 : rc;
    if (record.state == OBJECT_STORED)
        group = cluster_find_group(file->groups, file->group_count, record.group);
    file->objects++;
    object = json_object();
    json_put_count(object, "id", id);
    json_put_text(object, "state", group ? "stored" : "staged");
    json_put_count(object, "size_bytes", record.size);
    if (group)
        describe_stored(file, &record, group, &missing, object);
    else
        file->staged_objects++;
    return json_array_append_new(objects, object);
}

static void describe_groups(const struct file_info *file, json_t *groups)
{
    size_t count;
    struct peer *peers = cluster_peers(file->cluster, &count);

    for (size_t i = 0; i < file->used_groups.count; i++) {
        const struct group_state *group =
            cluster_find_group(file->groups, file->group_count, file->used_groups.items[i]);
        json_t *object = json_object(), *nodes;

        json_put_count(object, "number", group->number);
        nodes = json_put_array(object, "nodes");
        for (uint32_t slot = 0; slot < group->code.n; slot++) {
            const struct peer *peer = cluster_find_peer(peers, count, group->nodes[slot]);

            json_array_append_new(nodes, json_text(peer ? peer->location : ""));
        }
        json_array_append_new(groups, object);
    }
    free(peers);
}

static int describe(struct file_info *file, const struct number_set *ids, json_t *info)
{
    json_t *objects = json_put_array(info, "objects");
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < ids->count; i++)
        rc = describe_object(file, ids->items[i], objects);
    json_put_count(info, "staged_objects", file->staged_objects);
    /* What is only staged depends on one disk; a file without data depends on no object. */
    if (file->staged_objects > 0)
        file->worst.nodes = file->worst.domains = 0;
    if (file->objects > 0)
        put_margin(info, &file->worst);
    describe_groups(file, json_put_array(info, "groups"));
    return rc;
}

int status_info(struct meta *meta, struct cluster *cluster, uint64_t ino, json_t *info,
                const struct cancel *cancel, struct error *err)
{
    struct file_info file = {
        .meta = meta,
        .cluster = cluster,
        .worst = { .nodes = UINT32_MAX, .domains = UINT32_MAX, .reachable = true },
    };
    struct number_set ids = { 0 };
    struct inode inode;
    int rc = meta_inode_get(meta, ino, &inode);

    if (rc == 0)
        rc = subtree_objects(meta, ino, &ids, cancel);
    if (rc == 0) {
        json_put_count(info, "inode", ino);
        json_put_count(info, "size_bytes", inode.size);
        file.groups = cluster_groups(cluster, &file.group_count);
        rc = describe(&file, &ids, info);
        cluster_groups_free(file.groups, file.group_count);
    }
    number_set_free(&file.used_groups);
    number_set_free(&ids);
    return meta_explain(meta, rc, err);
}

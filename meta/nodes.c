/* Nodes and placement groups. A group's slots are pairs of little-endian node numbers. */
#include "meta/nodes.h"
#include "meta/internal.h"

int meta_node_put(struct meta *meta, const struct meta_node *node)
{
    if (node->number == 0)
        return -EINVAL;
    meta_lock(meta);
    db_run(&meta->db, "REPLACE INTO node VALUES (?, ?, ?, ?, ?)", INT(node->number), ID(&node->id),
           TEXT(node->address), INT(node->role), BLOB(node->health, node->health_bytes));
    return db_leave(meta, 0);
}

int meta_node_delete(struct meta *meta, uint32_t number)
{
    meta_lock(meta);
    db_run(&meta->db, "DELETE FROM node WHERE number = ?", INT(number));
    return db_leave(meta, meta->db.wrote ? 0 : -ENOENT);
}

int meta_nodes(struct meta *meta, meta_node_fn *visit, void *context)
{
    struct db_rows rows;
    int rc = 0;

    meta_lock(meta);
    rows =
        db_query(&meta->db, "SELECT number, id, address, role, health FROM node ORDER BY number");
    while (rc == 0 && db_next(&rows)) {
        struct meta_node node = { .number = db_u32(&rows, 0),
                                  .address = db_text(&rows, 2),
                                  .role = db_u32(&rows, 3) };

        db_copy(&rows, 1, node.id.bytes, ID_BYTES);
        node.health = db_blob(&rows, 4, &node.health_bytes);
        rc = visit(context, &node);
    }
    db_done(&rows);
    return db_leave(meta, rc);
}

int meta_group_put(struct meta *meta, const struct meta_group *group)
{
    struct buffer slots = { 0 };

    if (group->number == 0 || group->n > SLOTS_MAX)
        return -EINVAL;
    for (uint32_t slot = 0; slot < group->n; slot++) {
        buffer_put_u32(&slots, group->slots[slot].node);
        buffer_put_u32(&slots, group->slots[slot].former_node);
    }
    meta_lock(meta);
    db_run(&meta->db, "REPLACE INTO placement VALUES (?, ?, ?, ?, ?, ?, ?)", INT(group->number),
           INT(group->class), INT(group->current), INT(group->codec), INT(group->n), INT(group->k),
           BLOB(slots.data, slots.size));
    buffer_free(&slots);
    return db_leave(meta, 0);
}

int meta_group_delete(struct meta *meta, uint32_t number)
{
    meta_lock(meta);
    if (db_number(&meta->db,
                  "SELECT EXISTS (SELECT 1 FROM cohort WHERE grp = ?1) "
                  "OR EXISTS (SELECT 1 FROM garbage WHERE grp = ?1)",
                  INT(number)))
        return db_leave(meta, -EBUSY);
    db_run(&meta->db, "DELETE FROM placement WHERE number = ?", INT(number));
    return db_leave(meta, meta->db.wrote ? 0 : -ENOENT);
}

int meta_group_largest(struct meta *meta, uint32_t number, uint64_t *bytes)
{
    meta_lock(meta);
    *bytes =
        db_number(&meta->db, "SELECT max(packed_bytes) FROM object WHERE grp = ? AND cohort != 0",
                  INT(number));
    return db_leave(meta, 0);
}

static int visit_group(const struct db_rows *rows, meta_group_fn *visit, void *context)
{
    struct meta_group group = { .number = db_u32(rows, 0),
                                .class = (enum object_class)db_u32(rows, 1),
                                .current = db_u32(rows, 2),
                                .codec = db_u32(rows, 3),
                                .n = MIN(db_u32(rows, 4), SLOTS_MAX),
                                .k = db_u32(rows, 5) };
    struct meta_slot *slots = xcalloc(group.n + 1, sizeof(*slots));
    struct cursor cursor = { 0 };
    int rc;

    cursor.at = db_blob(rows, 6, &cursor.left);
    for (uint32_t slot = 0; slot < group.n; slot++) {
        slots[slot].node = cursor_u32(&cursor);
        slots[slot].former_node = cursor_u32(&cursor);
    }
    group.slots = slots;
    rc = visit(context, &group);
    free(slots);
    return rc;
}

int meta_groups(struct meta *meta, meta_group_fn *visit, void *context)
{
    struct db_rows rows;
    int rc = 0;

    meta_lock(meta);
    rows = db_query(&meta->db, "SELECT number, class, is_current, codec, n, k, slots "
                               "FROM placement ORDER BY number");
    while (rc == 0 && db_next(&rows))
        rc = visit_group(&rows, visit, context);
    db_done(&rows);
    return db_leave(meta, rc);
}

static int put_changed_group(struct meta *meta, const struct meta_group *group,
                             const struct slots *emptied)
{
    int rc = meta_group_put(meta, group);

    for (uint32_t slot = 0; slot < group->n && rc == 0; slot++)
        if (slots_has(emptied, slot))
            rc = meta_slot_emptied(meta, group->number, slot);
    return rc;
}

int meta_cluster_save(struct meta *meta, const struct meta_cluster_change *change)
{
    int rc;

    meta_lock(meta);
    rc = meta_features_add(meta, &change->features);
    for (size_t i = 0; i < change->note_count && rc == 0; i++)
        rc = meta_note_put(meta, change->notes[i].key, change->notes[i].value.data,
                           change->notes[i].value.size);
    for (size_t i = 0; i < change->node_count && rc == 0; i++)
        rc = meta_node_put(meta, &change->nodes[i]);
    for (size_t i = 0; i < change->group_count && rc == 0; i++)
        rc = put_changed_group(meta, &change->groups[i], &change->emptied[i]);
    meta_unlock(meta);
    return rc;
}

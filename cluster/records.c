/* The cluster in the database: nodes with their health, groups, and the history of failures. */
#include "cluster/internal.h"

#include "cluster/disks.h"
#include "cluster/holders.h"
#include "util/mem.h"

#define HEADER_NOTE "cluster.charter"
#define HISTORY_NOTE "cluster.failures"

/* These values are stored. */
enum health_flag {
    FLAG_PINNED = 1 << 0,
    FLAG_LOST = 1 << 1,
    FLAG_FAILURE_COUNTED = 1 << 2,
    FLAG_LABEL_STALE = 1 << 3,
    FLAG_WANTS_LISTING = 1 << 4,
    FLAG_DURABLE = 1 << 5,
    FLAG_HAS_SPACE = 1 << 6,
    FLAG_UNSETTLED = 1 << 7,
    FLAG_HOUSING_KNOWN = 1 << 8,
    FLAG_APART = 1 << 9,
    FLAG_ALONE = 1 << 10,
};

static void encode_refused(const struct refused_reads *reads, struct buffer *out)
{
    buffer_put_varint(out, reads->cause);
    buffer_put_blob(out, reads->reason, strlen(reads->reason));
    buffer_put_varint(out, reads->count);
    for (size_t i = 0; i < reads->count; i++)
        buffer_put_varint(out, reads->objects[i]);
}

static void decode_refused(struct cursor *cursor, struct refused_reads *reads)
{
    char *reason;

    reads->cause = (enum refusal)cursor_bounded(cursor, REFUSAL_COUNT - 1);
    reason = cursor_string(cursor, sizeof(reads->reason) - 1);
    memcpy(reads->reason, reason, strlen(reason) + 1);
    free(reason);
    reads->count = cursor_bounded(cursor, REFUSED_OBJECTS);
    for (size_t i = 0; i < reads->count; i++)
        reads->objects[i] = cursor_varint(cursor);
    if (reads->count == 0)
        reads->cause = REFUSAL_NONE;
}

static void encode_health(const struct node *node, struct buffer *out)
{
    const uint64_t fields[] = {
        (node->pinned ? FLAG_PINNED : 0U) | (node->loss != LOSS_NONE ? FLAG_LOST : 0U) |
            (node->loss == LOSS_COUNTED ? FLAG_FAILURE_COUNTED : 0U) |
            (node->label_stale ? FLAG_LABEL_STALE : 0U) |
            (node_awaits_listing(node) ? FLAG_WANTS_LISTING : 0U) |
            (node->facts.durable ? FLAG_DURABLE : 0U) |
            (node->facts.has_space ? FLAG_HAS_SPACE : 0U) |
            (node->unsettled ? FLAG_UNSETTLED : 0U) |
            (node->housing.known ? FLAG_HOUSING_KNOWN : 0U) |
            (node->housing.apart ? FLAG_APART : 0U) | (node->housing.alone ? FLAG_ALONE : 0U),
        node->trouble,
        (uint64_t)node->timer.counted_ms,
        (uint64_t)node->listed_ms,
        (uint64_t)node->latency_us,
        node->errors,
        node->bad_symbols,
        node->facts.total_bytes,
        node->facts.free_bytes,
        node->facts.disk,
        node->measured_bytes,
    };

    for (size_t i = 0; i < ARRAY_COUNT(fields); i++)
        buffer_put_varint(out, fields[i]);
    buffer_put_blob(out, node->head, strlen(node->head));
    encode_refused(&node->refused, out);
}

/* Fields that a record lacks read as zeros, and those that a later version adds are ignored. */
static void decode_health(struct os *os, struct cursor cursor, struct node *node)
{
    uint64_t flags = cursor_varint(&cursor);
    char *head;

    node->pinned = flags & FLAG_PINNED;
    if (flags & FLAG_LOST)
        node->loss = flags & FLAG_FAILURE_COUNTED ? LOSS_COUNTED : LOSS_UNCOUNTED;
    node->label_stale = flags & FLAG_LABEL_STALE;
    node->listings_wanted = (flags & FLAG_WANTS_LISTING) != 0;
    node->facts.durable = flags & FLAG_DURABLE;
    node->facts.has_space = flags & FLAG_HAS_SPACE;
    node->unsettled = flags & FLAG_UNSETTLED;
    node->housing.known = flags & FLAG_HOUSING_KNOWN;
    node->housing.apart = flags & FLAG_APART;
    node->housing.alone = flags & FLAG_ALONE;
    node->trouble = (enum node_trouble)cursor_bounded(&cursor, TROUBLE_FOREIGN);
    node->timer.counted_ms = (int64_t)cursor_bounded(&cursor, INT64_MAX);
    node->listed_ms = (int64_t)cursor_varint(&cursor);
    node->latency_us = (int64_t)cursor_bounded(&cursor, INT32_MAX);
    node->errors = cursor_varint(&cursor);
    node->bad_symbols = cursor_varint(&cursor);
    node->facts.total_bytes = cursor_varint(&cursor);
    node->facts.free_bytes = cursor_varint(&cursor);
    node->facts.disk = cursor_varint(&cursor);
    node->measured_bytes = cursor_varint(&cursor);
    head = cursor_string(&cursor, sizeof(node->head) - 1);
    memcpy(node->head, head, strlen(head) + 1);
    free(head);
    decode_refused(&cursor, &node->refused);
    node->troubled_ms = os_now_ms(os);
}

struct loader {
    struct cluster *cluster;
    struct error *err;
    bool explained;
};

static int load_node(void *context, const struct meta_node *record)
{
    struct loader *loader = context;
    const struct node_address *site;
    struct node *node;

    if (site_new(loader->cluster, record->address, &site, loader->err) < 0) {
        loader->explained = true;
        return error_prefix(loader->err, "node %u", record->number);
    }
    node = node_add(loader->cluster, record->number, &record->id, record->role, site);
    decode_health(loader->cluster->os, cursor_over(record->health, record->health_bytes), node);
    node->released_ms = volume_time_ms(loader->cluster->shared);
    node->dirty = false;
    return 0;
}

static int load_group(void *context, const struct meta_group *record)
{
    struct loader *loader = context;
    struct cluster *cluster = loader->cluster;
    const struct code code = { .kind = record->codec, .n = record->n, .k = record->k };
    struct group *group = group_add(cluster, record->number, record->class, &code);

    group->current = record->current;
    group->dirty = false;
    for (uint32_t slot = 0; slot < code.n; slot++) {
        group->slots[slot].node = node_by_number(cluster, record->slots[slot].node);
        slot_take_record(cluster, &group->slots[slot], &record->slots[slot]);
        if (!group->slots[slot].node) {
            loader->explained = true;
            return error_set(loader->err, -EIO,
                             "the database lacks node %u; rebuild it with liquidfsck --recover",
                             record->slots[slot].node);
        }
    }
    return 0;
}

static int load_notes(struct cluster *cluster)
{
    struct buffer header = { 0 }, history = { 0 };
    struct cursor cursor;
    int rc = meta_note_get(cluster->meta, HEADER_NOTE, &header);

    if (rc == 0) {
        cursor = cursor_over(header.data, header.size);
        cluster->header = roster_header_decode(&cursor);
        rc = cursor.failed ? -EIO : meta_note_get(cluster->meta, HISTORY_NOTE, &history);
    }
    cursor = cursor_over(history.data, history.size);
    cluster->history_since_ms = (int64_t)cursor_u64(&cursor);
    while (cursor.left >= sizeof(uint64_t) && cluster->failure_count < ESTIMATOR_HISTORY)
        cluster->failures_ms[cluster->failure_count++] = (int64_t)cursor_u64(&cursor);
    buffer_free(&header);
    buffer_free(&history);
    return rc == -ENOENT ? 0 : rc;
}

int records_load(struct cluster *cluster, struct error *err)
{
    struct meta *meta = cluster->meta;
    struct loader loader = { .cluster = cluster, .err = err };
    int rc = load_notes(cluster);

    if (rc == 0)
        rc = labels_load(cluster);
    if (rc == 0)
        rc = meta_nodes(meta, load_node, &loader);
    if (rc == 0)
        rc = meta_groups(meta, load_group, &loader);
    if (rc == 0)
        rc = formers_load(cluster);
    disks_infer(cluster);
    cluster->notes_dirty = cluster->roster_changed = false;
    cluster->announced_version = cluster->version;
    return rc < 0 && !loader.explained ? meta_explain(meta, rc, err) : rc;
}

static int save_node(struct cluster *cluster, struct node *node)
{
    struct meta_node record = { .number = node->number, .id = node->id, .role = node->role };
    struct buffer health = { 0 };
    int rc;

    cluster_lock(cluster);
    if (node->dirty)
        encode_health(node, &health);
    node->dirty = false;
    record.address = node->site->line;
    cluster_unlock(cluster);
    if (health.size == 0)
        return 0;
    record.health = health.data;
    record.health_bytes = health.size;
    rc = meta_node_put(cluster->meta, &record);
    buffer_free(&health);
    return rc;
}

struct meta_group group_record(const struct group *group)
{
    struct meta_slot *slots = xcalloc(group->code.n, sizeof(*slots));

    for (uint32_t i = 0; i < group->code.n; i++) {
        slots[i].node = group->slots[i].node->number;
        slots[i].former_node =
            group->slots[i].needs_formers ? group->slots[i].formers->node->number : 0;
    }
    return (struct meta_group){
        .number = group->number,
        .class = group->class,
        .current = group->current,
        .codec = group->code.kind,
        .n = group->code.n,
        .k = group->code.k,
        .slots = slots,
    };
}

static int save_group(struct cluster *cluster, struct group *group)
{
    struct meta_group record = group_record(group);
    int rc = meta_group_put(cluster->meta, &record);

    group->dirty = false;
    free((void *)record.slots);
    return rc;
}

static int save_groups(struct cluster *cluster)
{
    bool any = false;
    int rc = 0;

    for (size_t i = 0; i < cluster->group_count && rc == 0; i++) {
        any |= cluster->groups[i]->dirty;
        if (cluster->groups[i]->dirty)
            rc = save_group(cluster, cluster->groups[i]);
    }
    return any && rc == 0 ? formers_save(cluster) : rc;
}

static int save_notes(struct cluster *cluster)
{
    struct meta *meta = cluster->meta;
    struct buffer header = { 0 }, history = { 0 };
    int rc = 0;

    cluster_lock(cluster);
    if (cluster->notes_dirty) {
        roster_header_encode(&cluster->header, &header);
        buffer_put_u64(&history, (uint64_t)cluster->history_since_ms);
        for (size_t i = 0; i < cluster->failure_count; i++)
            buffer_put_u64(&history, (uint64_t)cluster->failures_ms[i]);
    }
    cluster->notes_dirty = false;
    cluster_unlock(cluster);
    if (header.size > 0)
        rc = meta_note_put(meta, HEADER_NOTE, header.data, header.size);
    if (header.size > 0 && rc == 0)
        rc = meta_note_put(meta, HISTORY_NOTE, history.data, history.size);
    buffer_free(&header);
    buffer_free(&history);
    return rc;
}

static void announce(struct cluster *cluster)
{
    bool roster_changed, anything_changed;

    cluster_lock(cluster);
    roster_changed = cluster->roster_changed;
    anything_changed = cluster->announced_version != cluster->version;
    cluster->roster_changed = false;
    cluster->announced_version = cluster->version;
    cluster_unlock(cluster);
    if (anything_changed)
        event_post(&cluster->shared->events, EVENT_CLUSTER_CHANGED);
    if (roster_changed)
        event_post(&cluster->shared->events, EVENT_ROSTER_CHANGED);
}

int records_save(struct cluster *cluster)
{
    int rc;

    meta_lock(cluster->meta);
    rc = save_notes(cluster);
    for (size_t i = 0; i < cluster->node_count && rc == 0; i++)
        rc = save_node(cluster, cluster->nodes[i]);
    if (rc == 0)
        rc = save_groups(cluster);
    meta_unlock(cluster->meta);
    announce(cluster);
    return rc;
}

void change_begin(struct cluster *cluster)
{
    cluster_lock_membership(cluster);
    meta_lock(cluster->meta);
    cluster_lock(cluster);
}

static int save_emptied_slots(struct cluster *cluster, struct group *group)
{
    int rc = 0;

    for (uint32_t slot = 0; slot < group->code.n && rc == 0; slot++) {
        if (group->slots[slot].emptied)
            rc = meta_slot_emptied(cluster->meta, group->number, slot);
        group->slots[slot].emptied = false;
    }
    return rc;
}

int change_end(struct cluster *cluster)
{
    int rc;

    cluster_unlock(cluster);
    rc = records_save(cluster);
    for (size_t i = 0; i < cluster->group_count && rc == 0; i++)
        rc = save_emptied_slots(cluster, cluster->groups[i]);
    meta_unlock(cluster->meta);
    cluster_unlock_membership(cluster);
    return rc;
}

int group_drop(struct cluster *cluster, struct group *group)
{
    size_t kept = 0;
    int rc = group->placements > 0 ? -EBUSY : meta_group_delete(cluster->meta, group->number);

    if (rc < 0)
        return rc;
    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->group_count; i++)
        if (cluster->groups[i] != group)
            cluster->groups[kept++] = cluster->groups[i];
    cluster->group_count = kept;
    roster_touch(cluster);
    cluster_unlock(cluster);
    group_free(group);
    return 0;
}

int node_forget(struct cluster *cluster, struct node *node)
{
    size_t kept = 0;

    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i] != node)
            cluster->nodes[kept++] = cluster->nodes[i];
    cluster->node_count = kept;
    formers_forget(cluster, node);
    node->forgotten = true;
    node->next_forgotten = cluster->forgotten;
    cluster->forgotten = node;
    roster_touch(cluster);
    cluster_unlock(cluster);
    return meta_node_delete(cluster->meta, node->number);
}

/* Failures that are found together, as when a shelf of dead disks is swapped, happened at some
 * time since the last one. Spreading them keeps their number without claiming an endless rate. */
void history_add(struct cluster *cluster, uint32_t failures)
{
    int64_t now_ms = volume_time_ms(cluster->shared);
    int64_t since_ms = MIN(cluster->history_since_ms, now_ms);

    for (uint32_t i = 1; i <= failures; i++) {
        if (cluster->failure_count == ESTIMATOR_HISTORY)
            memmove(cluster->failures_ms, cluster->failures_ms + 1,
                    --cluster->failure_count * sizeof(cluster->failures_ms[0]));
        cluster->history_since_ms = since_ms + (now_ms - since_ms) * i / failures;
        cluster->failures_ms[cluster->failure_count++] = cluster->history_since_ms;
        cluster->notes_dirty = true;
    }
}

size_t cluster_failures(struct cluster *cluster, int64_t *times_ms, size_t capacity)
{
    size_t count;

    cluster_lock(cluster);
    count = MIN(capacity, cluster->failure_count);
    for (size_t i = 0; i < count; i++)
        times_ms[i] = cluster->failures_ms[cluster->failure_count - count + i];
    cluster_unlock(cluster);
    return count;
}

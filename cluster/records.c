#include "cluster/records.h"

#include "cluster/disks.h"
#include "cluster/holders.h"
#include "cluster/map.h"
#include "util/mem.h"

#define HEADER_NOTE "cluster.charter"
#define HISTORY_NOTE "cluster.failures"
#define NOTE_COUNT 3 /* those, and HOLDERS_NOTE */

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
    FLAG_DISK_KNOWN = 1 << 8,
    FLAG_NOT_SYSTEM_DISK = 1 << 9,
    FLAG_OWN_DISK = 1 << 10,
};

static void encode_text(const char *text, struct buffer *out)
{
    buffer_put_blob(out, text, strlen(text));
}

static void decode_text(struct cursor *cursor, char *out, size_t capacity)
{
    char *text = cursor_string(cursor, capacity - 1);

    memcpy(out, text, strlen(text) + 1);
    free(text);
}

static void encode_drive(const struct drive *drive, struct buffer *out)
{
    encode_text(drive->host, out);
    encode_text(drive->path, out);
    encode_text(drive->model, out);
    encode_text(drive->serial, out);
}

static void decode_drive(struct cursor *cursor, struct drive *drive)
{
    decode_text(cursor, drive->host, sizeof(drive->host));
    decode_text(cursor, drive->path, sizeof(drive->path));
    decode_text(cursor, drive->model, sizeof(drive->model));
    decode_text(cursor, drive->serial, sizeof(drive->serial));
}

static void encode_refused(const struct refused_reads *reads, struct buffer *out)
{
    buffer_put_varint(out, reads->cause);
    encode_text(reads->reason, out);
    buffer_put_varint(out, reads->count);
    for (size_t i = 0; i < reads->count; i++)
        buffer_put_varint(out, reads->objects[i]);
}

static void decode_refused(struct cursor *cursor, struct refused_reads *reads)
{
    reads->cause = (enum refusal)cursor_bounded(cursor, REFUSAL_COUNT - 1);
    decode_text(cursor, reads->reason, sizeof(reads->reason));
    reads->count = cursor_bounded(cursor, REFUSED_OBJECTS);
    for (size_t i = 0; i < reads->count; i++)
        reads->objects[i] = cursor_varint(cursor);
    if (reads->count == 0)
        reads->cause = REFUSAL_NONE;
}

static unsigned encode_flags(const struct node *node)
{
    return (node->origin == ORIGIN_GIVEN ? FLAG_PINNED : 0U) |
           (node->loss != LOSS_NONE ? FLAG_LOST : 0U) |
           (node->loss == LOSS_COUNTED ? FLAG_FAILURE_COUNTED : 0U) |
           (node->label == LABEL_OUTDATED ? FLAG_LABEL_STALE : 0U) |
           (node_awaits_listing(node) ? FLAG_WANTS_LISTING : 0U) |
           (node->facts.durable ? FLAG_DURABLE : 0U) |
           (node->facts.has_space ? FLAG_HAS_SPACE : 0U) |
           (node->release == RELEASE_UNSETTLED ? FLAG_UNSETTLED : 0U) |
           (node->disk_use != DISK_UNKNOWN ? FLAG_DISK_KNOWN : 0U) |
           (node->disk_use >= DISK_SHARED ? FLAG_NOT_SYSTEM_DISK : 0U) |
           (node->disk_use == DISK_OWN ? FLAG_OWN_DISK : 0U);
}

static void encode_health(const struct node *node, struct buffer *out)
{
    const uint64_t fields[] = {
        encode_flags(node),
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
    encode_text(node->head, out);
    encode_refused(&node->refused, out);
    encode_drive(&node->facts.drive, out);
}

/* Fields that a record lacks read as zeros, and those that a later version adds are ignored. */
static void decode_health(struct os *os, struct cursor cursor, struct node *node)
{
    uint64_t flags = cursor_varint(&cursor);

    node->origin = flags & FLAG_PINNED ? ORIGIN_GIVEN : ORIGIN_ROSTER;
    if (flags & FLAG_LOST)
        node->loss = flags & FLAG_FAILURE_COUNTED ? LOSS_COUNTED : LOSS_UNCOUNTED;
    node->label = flags & FLAG_LABEL_STALE ? LABEL_OUTDATED : LABEL_CURRENT;
    node->listings_wanted = (flags & FLAG_WANTS_LISTING) != 0;
    node->facts.durable = flags & FLAG_DURABLE;
    node->facts.has_space = flags & FLAG_HAS_SPACE;
    node->release = flags & FLAG_UNSETTLED ? RELEASE_UNSETTLED : RELEASE_NONE;
    if (flags & FLAG_NOT_SYSTEM_DISK)
        node->disk_use = flags & FLAG_OWN_DISK ? DISK_OWN : DISK_SHARED;
    else if (flags & FLAG_DISK_KNOWN)
        node->disk_use = DISK_SYSTEM;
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
    decode_text(&cursor, node->head, sizeof(node->head));
    decode_refused(&cursor, &node->refused);
    decode_drive(&cursor, &node->facts.drive);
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
    const struct node_address *address;
    struct node *node;

    if (node_address_new(loader->cluster, record->address, &address, loader->err) < 0) {
        loader->explained = true;
        return error_prefix(loader->err, "node %u", record->number);
    }
    node = node_add(loader->cluster, record->number, &record->id, record->role, address);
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
        rc = meta_nodes(meta, load_node, &loader);
    if (rc == 0)
        rc = meta_groups(meta, load_group, &loader);
    if (rc == 0)
        rc = holders_load(cluster);
    disks_infer(cluster);
    cluster->notes_dirty = cluster->roster_changed = false;
    cluster->announced_version = cluster->version;
    return rc < 0 && !loader.explained ? meta_explain(meta, rc, err) : rc;
}

struct meta_node node_record(const struct node *node)
{
    return (struct meta_node){
        .number = node->number, .id = node->id, .role = node->role, .address = node->address->line
    };
}

struct meta_group group_record(const struct group *group)
{
    struct meta_slot *slots = xcalloc(group->code.n, sizeof(*slots));

    for (uint32_t i = 0; i < group->code.n; i++) {
        slots[i].node = group->slots[i].node->number;
        slots[i].former_node =
            group->slots[i].needs_old_holders ? group->slots[i].old_holders->node->number : 0;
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

static void collect_node(struct node *node, struct meta_cluster_change *change)
{
    struct meta_node *record = &change->nodes[change->node_count++];
    struct buffer health = { 0 };

    encode_health(node, &health);
    *record = node_record(node);
    record->health = health.data;
    record->health_bytes = health.size;
    change->features.has[FEATURE_SYNCS_TAG] |= node->address->parsed.syncs != SYNCS_AS_SHOWN;
    node->dirty = false;
}

static void collect_group(struct group *group, struct meta_cluster_change *change)
{
    change->groups[change->group_count] = group_record(group);
    change->emptied[change->group_count++] = group->emptied;
    group->emptied = (struct slots){ 0 };
    group->dirty = false;
}

static struct buffer *add_note(struct meta_cluster_change *change, const char *key)
{
    change->notes[change->note_count].key = key;
    return &change->notes[change->note_count++].value;
}

static void collect_notes(struct cluster *cluster, struct meta_cluster_change *change)
{
    struct buffer *history = add_note(change, HISTORY_NOTE);

    roster_header_encode(&cluster->header, add_note(change, HEADER_NOTE));
    buffer_put_u64(history, (uint64_t)cluster->history_since_ms);
    for (size_t i = 0; i < cluster->failure_count; i++)
        buffer_put_u64(history, (uint64_t)cluster->failures_ms[i]);
    change->features.has[FEATURE_WEIGHTS] = cluster->header.shape.survive.count > 0;
    cluster->notes_dirty = false;
}

/* Requires both locks. Takes all that is dirty. */
static void collect_change(struct cluster *cluster, struct meta_cluster_change *change)
{
    *change = (struct meta_cluster_change){
        .nodes = xcalloc(cluster->node_count, sizeof(*change->nodes)),
        .groups = xcalloc(cluster->group_count, sizeof(*change->groups)),
        .emptied = xcalloc(cluster->group_count, sizeof(*change->emptied)),
        .notes = xcalloc(NOTE_COUNT, sizeof(*change->notes)),
    };
    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i]->dirty)
            collect_node(cluster->nodes[i], change);
    for (size_t i = 0; i < cluster->group_count; i++)
        if (cluster->groups[i]->dirty)
            collect_group(cluster->groups[i], change);
    if (change->group_count > 0)
        holders_encode(cluster, add_note(change, HOLDERS_NOTE));
    if (cluster->notes_dirty)
        collect_notes(cluster, change);
}

static void change_free(struct meta_cluster_change *change)
{
    for (size_t i = 0; i < change->node_count; i++)
        free((void *)change->nodes[i].health);
    for (size_t i = 0; i < change->group_count; i++)
        free((void *)change->groups[i].slots);
    for (size_t i = 0; i < change->note_count; i++)
        buffer_free(&change->notes[i].value);
    free(change->nodes);
    free(change->groups);
    free(change->emptied);
    free(change->notes);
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

void change_begin(struct cluster *cluster)
{
    cluster_lock_membership(cluster);
    cluster_lock(cluster);
}

int change_end(struct cluster *cluster)
{
    struct meta_cluster_change change;
    int rc;

    collect_change(cluster, &change);
    cluster_unlock(cluster);
    rc = meta_cluster_save(cluster->meta, &change);
    cluster_unlock_membership(cluster);
    change_free(&change);
    announce(cluster);
    return rc;
}

int records_save(struct cluster *cluster)
{
    change_begin(cluster);
    return change_end(cluster);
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
    holders_forget(cluster, node);
    node->next_forgotten = cluster->forgotten;
    cluster->forgotten = node;
    roster_touch(cluster);
    cluster_unlock(cluster);
    return meta_node_delete(cluster->meta, node->number);
}

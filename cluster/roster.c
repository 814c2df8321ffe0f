#include "cluster/roster.h"

#include <assert.h>
#include <zstd.h>

#include "util/mem.h"
#include "util/table.h"

#define ROSTER_VERSION 2
#define UNWEIGHTED_VERSION 1 /* has no `survive`, and gives a node one slot in a group */
#define ROSTER_MAX_BYTES (32 * MIB)
#define ADDRESS_MAX_BYTES 8192
#define COMPRESSION_LEVEL 9
#define NODE_MIN_BYTES (ID_BYTES + 3)
#define GROUP_MIN_BYTES 10

static void encode_header(const struct roster_header *header, bool weighted, struct buffer *out)
{
    buffer_put_varint(out, header->shape.data);
    buffer_put_varint(out, header->shape.total);
    buffer_put_varint(out, header->shape.codec);
    buffer_put_varint(out, header->last_node);
    buffer_put_varint(out, header->last_group);
    if (!weighted)
        return;
    buffer_put_varint(out, header->shape.survive.count);
    buffer_put_varint(out, header->shape.survive.domains);
    buffer_put_varint(out, header->shape.slot_bytes);
}

void roster_header_encode(const struct roster_header *header, struct buffer *out)
{
    encode_header(header, header->shape.survive.count > 0, out);
}

static void decode_survive(struct cursor *cursor, struct shape *shape)
{
    shape->survive.count = (uint32_t)cursor_bounded(cursor, SLOTS_MAX);
    shape->survive.domains = cursor_bounded(cursor, 1);
    shape->slot_bytes = cursor_varint(cursor);
}

static struct roster_header decode_header(struct cursor *cursor)
{
    struct roster_header header = { 0 };

    header.shape.data = (uint32_t)cursor_bounded(cursor, SLOTS_MAX);
    header.shape.total = (uint32_t)cursor_bounded(cursor, SLOTS_MAX);
    header.shape.codec = (uint32_t)cursor_bounded(cursor, CODEC_REED_SOLOMON);
    header.last_node = (uint32_t)cursor_bounded(cursor, ROSTER_MAX_NUMBER);
    header.last_group = (uint32_t)cursor_bounded(cursor, ROSTER_MAX_NUMBER);
    if (header.shape.data == 0 || header.shape.data >= header.shape.total)
        cursor->failed = true;
    return header;
}

struct roster_header roster_header_decode(struct cursor *cursor)
{
    struct roster_header header = decode_header(cursor);

    if (cursor->left > 0)
        decode_survive(cursor, &header.shape);
    return header;
}

/* Every node keeps a roster of all nodes, so its size counts n times. Numbers and ids are written
 * as differences, which repeat, and therefore compress to almost nothing. */
static void encode_nodes(const struct roster *roster, struct buffer *out)
{
    struct meta_node previous = { 0 };

    buffer_put_varint(out, roster->node_count);
    for (size_t i = 0; i < roster->node_count; i++) {
        const struct meta_node *node = &roster->nodes[i];

        buffer_put_varint(out, node->number - previous.number);
        for (size_t at = 0; at < ID_BYTES; at++)
            buffer_put_u8(out, (uint8_t)(node->id.bytes[at] - previous.id.bytes[at]));
        buffer_put_varint(out, node->role);
        buffer_put_blob(out, node->address, strlen(node->address));
        previous = *node;
    }
}

static void encode_group(const struct meta_group *group, struct buffer *out)
{
    buffer_put_varint(out, group->number);
    buffer_put_varint(out, group->class);
    buffer_put_varint(out, group->current);
    buffer_put_varint(out, group->codec);
    buffer_put_varint(out, group->n);
    buffer_put_varint(out, group->k);
    for (uint32_t slot = 0, previous = 0; slot < group->n; slot++) {
        buffer_put_varint(out, (uint32_t)(group->slots[slot].node - previous));
        buffer_put_varint(out, group->slots[slot].former_node);
        previous = group->slots[slot].node;
    }
}

static bool is_weighted(const struct roster *roster)
{
    bool weighted = roster->header.shape.survive.count > 0;

    for (size_t i = 0; i < roster->group_count && !weighted; i++) {
        const struct meta_group *group = &roster->groups[i];
        struct table nodes = { 0 };

        for (uint32_t slot = 0; slot < group->n; slot++)
            table_put(&nodes, group->slots[slot].node, &nodes);
        weighted = nodes.count < group->n;
        table_free(&nodes);
    }
    return weighted;
}

void roster_encode(const struct roster *roster, struct buffer *out)
{
    bool weighted = is_weighted(roster);
    struct buffer plain = { 0 };
    size_t room, packed;

    encode_header(&roster->header, weighted, &plain);
    encode_nodes(roster, &plain);
    buffer_put_varint(&plain, roster->group_count);
    for (size_t i = 0; i < roster->group_count; i++)
        encode_group(&roster->groups[i], &plain);

    buffer_put_u8(out, weighted ? ROSTER_VERSION : UNWEIGHTED_VERSION);
    room = ZSTD_compressBound(plain.size);
    packed =
        ZSTD_compress(buffer_extend(out, room), room, plain.data, plain.size, COMPRESSION_LEVEL);
    assert(!ZSTD_isError(packed));
    out->size -= room - packed;
    buffer_free(&plain);
}

static int compare_ids(const void *a, const void *b)
{
    return memcmp(a, b, ID_BYTES);
}

static bool ids_differ(const struct roster *roster)
{
    struct id *ids = xcalloc(roster->node_count + 1, sizeof(*ids));
    bool differ = true;

    /* The one entry that stays zero also rules out an id of zeros. */
    for (size_t i = 0; i < roster->node_count; i++)
        ids[i] = roster->nodes[i].id;
    qsort(ids, roster->node_count + 1, sizeof(*ids), compare_ids);
    for (size_t i = 0; i < roster->node_count && differ; i++)
        differ = !id_equal(&ids[i], &ids[i + 1]);
    free(ids);
    return differ;
}

static bool decode_nodes(struct cursor *cursor, struct roster *roster)
{
    size_t count = cursor_bounded(cursor, MIN(ROSTER_MAX_NODES, cursor->left / NODE_MIN_BYTES));
    struct meta_node node = { 0 };

    roster->nodes = xcalloc(count, sizeof(*roster->nodes));
    while (roster->node_count < count && !cursor->failed) {
        uint32_t step = (uint32_t)cursor_bounded(cursor, roster->header.last_node - node.number);

        if (step == 0)
            return false;
        node.number += step;
        for (size_t at = 0; at < ID_BYTES; at++)
            node.id.bytes[at] = (uint8_t)(node.id.bytes[at] + cursor_u8(cursor));
        node.role = (uint32_t)cursor_bounded(cursor, ROLE_RETIRED);
        node.address = cursor_string(cursor, ADDRESS_MAX_BYTES);
        roster->nodes[roster->node_count++] = node;
    }
    return !cursor->failed && ids_differ(roster);
}

static int compare_number(const void *key, const void *element)
{
    uint32_t a = *(const uint32_t *)key, b = ((const struct meta_node *)element)->number;

    return (a > b) - (a < b);
}

static const struct meta_node *find_node(const struct roster *roster, uint32_t number)
{
    return bsearch(&number, roster->nodes, roster->node_count, sizeof(*roster->nodes),
                   compare_number);
}

static bool decode_slots(struct cursor *cursor, const struct roster *roster,
                         struct meta_group *group)
{
    struct meta_slot *slots = xcalloc(group->n, sizeof(*slots));
    uint32_t number = 0;

    group->slots = slots;
    for (uint32_t slot = 0; slot < group->n; slot++) {
        const struct meta_node *node;
        uint32_t former;

        number += (uint32_t)cursor_bounded(cursor, UINT32_MAX);
        former = (uint32_t)cursor_bounded(cursor, UINT32_MAX);
        node = find_node(roster, number);
        if (!node || (former != 0 && !find_node(roster, former)))
            return false;
        slots[slot] = (struct meta_slot){ .node = number, .former_node = former };
    }
    return !cursor->failed;
}

static bool decode_code(struct cursor *cursor, struct meta_group *group)
{
    group->class = (enum object_class)cursor_bounded(cursor, CLASS_SMALL);
    group->current = cursor_bounded(cursor, 1);
    group->codec = (uint32_t)cursor_bounded(cursor, CODEC_REED_SOLOMON);
    group->n = (uint32_t)cursor_bounded(
        cursor, group->codec == CODEC_RAPTORQ ? SLOTS_MAX : CODEC_REED_SOLOMON_MAX_N);
    group->k = (uint32_t)cursor_bounded(cursor, SLOTS_MAX);
    return !cursor->failed && group->codec != 0 && group->k > 0 && group->k < group->n;
}

static bool decode_groups(struct cursor *cursor, struct roster *roster)
{
    size_t count = cursor_bounded(cursor, MIN(ROSTER_MAX_NODES, cursor->left / GROUP_MIN_BYTES));
    uint32_t previous = 0, current_wide = 0;
    bool sound = true;

    roster->groups = xcalloc(count, sizeof(*roster->groups));
    while (sound && roster->group_count < count) {
        struct meta_group *group = &roster->groups[roster->group_count++];

        group->number = (uint32_t)cursor_bounded(cursor, roster->header.last_group);
        sound = group->number > previous && decode_code(cursor, group) &&
                decode_slots(cursor, roster, group);
        previous = group->number;
        current_wide += group->current && group->class == CLASS_DATA;
    }
    return sound && current_wide == 1;
}

static bool unpack(const struct cursor *packed, struct buffer *plain)
{
    unsigned long long bytes = ZSTD_getFrameContentSize(packed->at, packed->left);

    return bytes > 0 && bytes <= ROSTER_MAX_BYTES &&
           ZSTD_decompress(buffer_extend(plain, bytes), bytes, packed->at, packed->left) == bytes;
}

int roster_decode(const struct buffer *bytes, struct roster *out, struct error *err)
{
    struct cursor cursor = cursor_over(bytes->data, bytes->size);
    uint8_t version = cursor_u8(&cursor);
    struct buffer plain = { 0 };
    bool sound;

    *out = (struct roster){ 0 };
    if (version > ROSTER_VERSION)
        return error_set(err, -EPROTONOSUPPORT,
                         "the roster has format %u, and this program knows only %d; "
                         "use a newer liquidfs",
                         version, ROSTER_VERSION);
    sound = version > 0 && unpack(&cursor, &plain);
    if (sound) {
        cursor = cursor_over(plain.data, plain.size);
        out->header = decode_header(&cursor);
        if (version > UNWEIGHTED_VERSION)
            decode_survive(&cursor, &out->header.shape);
        sound = decode_nodes(&cursor, out) && decode_groups(&cursor, out) && cursor.left == 0 &&
                is_weighted(out) == (version > UNWEIGHTED_VERSION);
    }
    buffer_free(&plain);
    if (sound)
        return 0;
    roster_free(out);
    return error_set(err, -EBADMSG, "the roster is damaged");
}

void roster_free(struct roster *roster)
{
    for (size_t i = 0; i < roster->node_count; i++)
        free((void *)roster->nodes[i].address);
    for (size_t i = 0; i < roster->group_count; i++)
        free((void *)roster->groups[i].slots);
    free(roster->nodes);
    free(roster->groups);
    *roster = (struct roster){ 0 };
}

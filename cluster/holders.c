#include "cluster/holders.h"

#include "util/log.h"
#include "util/mem.h"

#define FORMERS_NOTE "cluster.formers"

static struct former *find_former(const struct slot *slot, const struct node *node)
{
    struct former *former = slot->formers;

    while (former && former->node != node)
        former = former->next;
    return former;
}

bool slot_has_former(const struct slot *slot, const struct node *node)
{
    return find_former(slot, node) != NULL;
}

struct node *slot_former_up(const struct slot *slot)
{
    for (const struct former *former = slot->formers; former; former = former->next)
        if (former->node->trouble == TROUBLE_NONE)
            return former->node;
    return NULL;
}

bool slot_add_former(struct slot *slot, struct node *node)
{
    struct former former = { .node = node, .newest_object = UINT64_MAX, .next = slot->formers };

    if (node == slot->node || slot_has_former(slot, node))
        return false;
    slot->formers = xmemdup(&former, sizeof(former));
    return true;
}

bool slot_remove_former(struct slot *slot, const struct node *node)
{
    for (struct former **link = &slot->formers; *link; link = &(*link)->next) {
        struct former *former = *link;

        if (former->node != node)
            continue;
        *link = former->next;
        free(former);
        slot->needs_formers &= slot->formers != NULL;
        return true;
    }
    return false;
}

bool slot_take_record(const struct cluster *cluster, struct slot *slot,
                      const struct meta_slot *record)
{
    struct node *former = node_by_number(cluster, record->former_node);
    bool before = slot->needs_formers;

    slot_remove_former(slot, slot->node);
    if (former) {
        slot_remove_former(slot, former);
        slot_add_former(slot, former);
    }
    slot->needs_formers = former && slot->formers;
    return slot->needs_formers != before;
}

static void touch(struct cluster *cluster, struct group *group)
{
    group->dirty = true;
    roster_touch(cluster);
}

void formers_forget(struct cluster *cluster, const struct node *node)
{
    for (size_t i = 0; i < cluster->group_count; i++) {
        struct group *group = cluster->groups[i];

        for (uint32_t slot = 0; slot < group->code.n; slot++)
            if (slot_remove_former(&group->slots[slot], node))
                touch(cluster, group);
    }
}

void group_free(struct group *group)
{
    for (struct slot *slot = group->slots; slot < group->slots + group->code.n; slot++)
        while (slot->formers)
            slot_remove_former(slot, slot->formers->node);
    free(group);
}

void node_keep_until_settled(struct cluster *cluster, struct node *node)
{
    node->unsettled = node->dirty = true;
    node->released_ms = volume_time_ms(cluster->shared);
}

/* Changing. Both return whether the slot's list has changed. */
static bool learn_presence(struct group *group, struct slot *slot, struct node *node,
                           uint64_t newest_object)
{
    bool added = slot_add_former(slot, node);
    struct former *former = find_former(slot, node);

    if (former) {
        group->dirty |= former->newest_object != newest_object;
        former->newest_object = newest_object;
    }
    return added;
}

static bool learn_absence(struct cluster *cluster, struct slot *slot, struct node *node)
{
    bool was_needed = slot->needs_formers;

    if (!slot_remove_former(slot, node))
        return false;
    if (was_needed)
        node_keep_until_settled(cluster, node);
    return true;
}

int formers_learn(struct cluster *cluster, struct node *node, const struct meta_listing *listing,
                  uint64_t version)
{
    bool changed = false;
    int rc = 0;

    cluster_lock_membership(cluster);
    meta_lock(cluster->meta);
    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->group_count && !node->forgotten; i++) {
        struct group *group = cluster->groups[i];

        for (uint32_t index = 0; index < group->code.n; index++) {
            struct slot *slot = &group->slots[index];
            uint64_t newest;
            bool shown = meta_listing_shows_slot(listing, group->number, index, &newest);
            bool outdated = slot->since > version;

            if (shown ? learn_presence(group, slot, node, outdated ? UINT64_MAX : newest)
                      : !outdated && learn_absence(cluster, slot, node)) {
                touch(cluster, group);
                changed = true;
            }
        }
    }
    cluster_unlock(cluster);
    if (changed)
        rc = formers_review(cluster);
    meta_unlock(cluster->meta);
    cluster_unlock_membership(cluster);
    return rc;
}

struct gaps {
    uint32_t group;
    struct slots missing;
};

static int gather_gaps(void *context, const struct cohort *cohort)
{
    struct gaps *gaps = context;

    if (cohort->group == gaps->group)
        slots_add_all(&gaps->missing, &cohort->missing);
    return 0;
}

/* A need ends only on firm evidence, and a mere hiccup does not begin one. */
static bool needs_formers(const struct slot *slot, bool has_gaps)
{
    const struct node *node = slot->node;

    if (slot->needs_formers)
        return has_gaps || node->trouble != TROUBLE_NONE || node_awaits_listing(node);
    return (has_gaps || node_is_gone(node)) && slot_former_up(slot);
}

static void review_slot(struct cluster *cluster, struct group *group, struct slot *slot,
                        bool has_gaps)
{
    if (!slot->formers || slot->needs_formers == needs_formers(slot, has_gaps))
        return;
    slot->needs_formers = !slot->needs_formers;
    for (struct former *former = slot->formers; former; former = former->next)
        node_keep_until_settled(cluster, former->node);
    touch(cluster, group);
}

static bool has_formers(const struct group *group)
{
    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (group->slots[slot].formers)
            return true;
    return false;
}

int formers_review(struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->group_count; i++) {
        struct group *group = cluster->groups[i];
        struct gaps gaps = { .group = group->number };
        int rc;

        if (!has_formers(group))
            continue;
        rc = meta_cohorts(cluster->meta, gather_gaps, &gaps);
        if (rc < 0)
            return rc;
        cluster_lock(cluster);
        for (uint32_t slot = 0; slot < group->code.n; slot++)
            review_slot(cluster, group, &group->slots[slot], slots_has(&gaps.missing, slot));
        cluster_unlock(cluster);
    }
    return 0;
}

bool cluster_awaits_settling(struct cluster *cluster)
{
    bool awaits = false;

    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->node_count; i++)
        awaits |= cluster->nodes[i]->unsettled;
    cluster_unlock(cluster);
    return awaits;
}

static void release_settled(struct cluster *cluster, int64_t settled_until_ms)
{
    struct table needed = nodes_needed(cluster);

    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];

        if (!node->unsettled || node->released_ms >= settled_until_ms)
            continue;
        node->unsettled = false;
        node->dirty = true;
        if (cluster->prober && node->role == ROLE_RETIRED && !node_is_gone(node) &&
            !table_get(&needed, node->number))
            log_info("node %s is no longer needed, and can be unplugged",
                     node->site->address.location);
    }
    table_free(&needed);
}

void cluster_note_settled(struct cluster *cluster, const uint8_t roster_hash[16],
                          int64_t settled_until_ms)
{
    struct buffer roster = { 0 };
    uint8_t hash[16];

    meta_lock(cluster->meta);
    cluster_roster(cluster, &roster);
    hash128(roster.data, roster.size, 0, hash);
    cluster_lock(cluster);
    if (memcmp(hash, roster_hash, sizeof(hash)) == 0)
        release_settled(cluster, settled_until_ms);
    cluster_unlock(cluster);
    meta_unlock(cluster->meta);
    buffer_free(&roster);
}

int formers_save(struct cluster *cluster)
{
    struct buffer note = { 0 };
    int rc;

    for (size_t i = 0; i < cluster->group_count; i++) {
        const struct group *group = cluster->groups[i];

        for (uint32_t slot = 0; slot < group->code.n; slot++) {
            for (struct former *each = group->slots[slot].formers; each; each = each->next) {
                buffer_put_varint(&note, group->number);
                buffer_put_varint(&note, slot);
                buffer_put_varint(&note, each->node->number);
                buffer_put_varint(&note, each->newest_object);
            }
        }
    }
    buffer_put_varint(&note, 0);
    rc = meta_note_put(cluster->meta, FORMERS_NOTE, note.data, note.size);
    buffer_free(&note);
    return rc;
}

/* The order must last, since the first of them is in the roster. */
static void append_former(struct slot *slot, struct node *node, uint64_t newest_object)
{
    struct former **link = &slot->formers;

    while (*link && (*link)->node != node)
        link = &(*link)->next;
    if (!*link)
        *link = xmemdup(&(struct former){ .node = node }, sizeof(**link));
    (*link)->newest_object = newest_object;
}

/* A release that does not know the note may have changed the nodes and groups since. */
int formers_load(struct cluster *cluster)
{
    struct buffer note = { 0 };
    int rc = meta_note_get(cluster->meta, FORMERS_NOTE, &note);
    struct cursor cursor = cursor_over(note.data, note.size);

    for (uint32_t number; (number = (uint32_t)cursor_bounded(&cursor, UINT32_MAX)) != 0;) {
        struct group *group = group_by_number(cluster, number);
        uint64_t slot = cursor_varint(&cursor);
        struct node *node = node_by_number(cluster, (uint32_t)cursor_bounded(&cursor, UINT32_MAX));
        uint64_t newest_object = cursor_varint(&cursor);

        if (group && node && slot < group->code.n && group->slots[slot].node != node)
            append_former(&group->slots[slot], node, newest_object);
    }
    buffer_free(&note);
    return rc == -ENOENT ? 0 : rc;
}

#include "cluster/holders.h"

#include "cluster/health.h"
#include "util/log.h"
#include "util/mem.h"

static struct old_holder *find_holder(const struct slot *slot, const struct node *node)
{
    struct old_holder *holder = slot->old_holders;

    while (holder && holder->node != node)
        holder = holder->next;
    return holder;
}

bool slot_has_old_holder(const struct slot *slot, const struct node *node)
{
    return find_holder(slot, node) != NULL;
}

struct node *slot_old_holder_up(const struct slot *slot)
{
    for (const struct old_holder *holder = slot->old_holders; holder; holder = holder->next)
        if (holder->node->trouble == TROUBLE_NONE)
            return holder->node;
    return NULL;
}

bool slot_add_old_holder(struct slot *slot, struct node *node)
{
    struct old_holder holder = { .node = node,
                                 .newest_object = UINT64_MAX,
                                 .next = slot->old_holders };

    if (node == slot->node || slot_has_old_holder(slot, node))
        return false;
    slot->old_holders = xmemdup(&holder, sizeof(holder));
    return true;
}

bool slot_remove_old_holder(struct slot *slot, const struct node *node)
{
    for (struct old_holder **link = &slot->old_holders; *link; link = &(*link)->next) {
        struct old_holder *holder = *link;

        if (holder->node != node)
            continue;
        *link = holder->next;
        free(holder);
        slot->needs_old_holders &= slot->old_holders != NULL;
        return true;
    }
    return false;
}

bool slot_take_record(const struct cluster *cluster, struct slot *slot,
                      const struct meta_slot *record)
{
    struct node *holder = node_by_number(cluster, record->former_node);
    bool before = slot->needs_old_holders;

    slot_remove_old_holder(slot, slot->node);
    if (holder) {
        slot_remove_old_holder(slot, holder);
        slot_add_old_holder(slot, holder);
    }
    slot->needs_old_holders = holder && slot->old_holders;
    return slot->needs_old_holders != before;
}

static void touch(struct cluster *cluster, struct group *group)
{
    group->dirty = true;
    roster_touch(cluster);
}

void holders_forget(struct cluster *cluster, const struct node *node)
{
    for (size_t i = 0; i < cluster->group_count; i++) {
        struct group *group = cluster->groups[i];

        for (uint32_t slot = 0; slot < group->code.n; slot++)
            if (slot_remove_old_holder(&group->slots[slot], node))
                touch(cluster, group);
    }
}

void slots_hand_over(struct cluster *cluster, struct node *node, struct node *successor,
                     bool readable)
{
    node_set_role(cluster, successor, node->role);
    node_set_role(cluster, node, ROLE_RETIRED);
    for (size_t i = 0; i < cluster->group_count; i++) {
        struct group *group = cluster->groups[i];

        for (struct slot *slot = group->slots; slot < group->slots + group->code.n; slot++) {
            if (slot->node != node)
                continue;
            slot_remove_old_holder(slot, successor);
            slot->node = successor;
            slot_add_old_holder(slot, node);
            slot->since = ++cluster->version;
            slots_add(&group->emptied, (uint32_t)(slot - group->slots));
            slot->needs_old_holders = group->dirty = true;
        }
    }
    if (readable)
        health_want_listing(cluster, node);
    else
        holders_forget(cluster, node);
    roster_touch(cluster);
}

void group_free(struct group *group)
{
    for (struct slot *slot = group->slots; slot < group->slots + group->code.n; slot++)
        while (slot->old_holders)
            slot_remove_old_holder(slot, slot->old_holders->node);
    free(group);
}

void node_keep_until_settled(struct cluster *cluster, struct node *node)
{
    node->release = RELEASE_UNSETTLED;
    node->dirty = true;
    node->released_ms = volume_time_ms(cluster->shared);
}

/* Requires change_begin(). Both return whether the slot's list has changed. */
static bool learn_presence(struct group *group, struct slot *slot, struct node *node,
                           uint64_t newest_object)
{
    bool added = slot_add_old_holder(slot, node);
    struct old_holder *holder = find_holder(slot, node);

    if (holder) {
        group->dirty |= holder->newest_object != newest_object;
        holder->newest_object = newest_object;
    }
    return added;
}

static bool learn_absence(struct cluster *cluster, struct slot *slot, struct node *node)
{
    bool was_needed = slot->needs_old_holders;

    if (!slot_remove_old_holder(slot, node))
        return false;
    if (was_needed)
        node_keep_until_settled(cluster, node);
    return true;
}

int holders_learn(struct cluster *cluster, struct node *node, const struct meta_listing *listing,
                  uint64_t version)
{
    bool changed = false;
    int rc = 0;

    cluster_lock_membership(cluster);
    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->group_count && !node_is_forgotten(cluster, node); i++) {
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
        rc = holders_review(cluster);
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
static bool needs_old_holders(const struct slot *slot, bool has_gaps)
{
    const struct node *node = slot->node;

    if (slot->needs_old_holders)
        return has_gaps || node->trouble != TROUBLE_NONE || node_awaits_listing(node);
    return (has_gaps || node_is_gone(node)) && slot_old_holder_up(slot);
}

static void review_slot(struct cluster *cluster, struct group *group, struct slot *slot,
                        bool has_gaps)
{
    if (!slot->old_holders || slot->needs_old_holders == needs_old_holders(slot, has_gaps))
        return;
    slot->needs_old_holders = !slot->needs_old_holders;
    for (struct old_holder *holder = slot->old_holders; holder; holder = holder->next)
        node_keep_until_settled(cluster, holder->node);
    touch(cluster, group);
}

static bool has_old_holders(const struct group *group)
{
    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (group->slots[slot].old_holders)
            return true;
    return false;
}

int holders_review(struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->group_count; i++) {
        struct group *group = cluster->groups[i];
        struct gaps gaps = { .group = group->number };
        int rc;

        if (!has_old_holders(group))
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
        awaits |= cluster->nodes[i]->release == RELEASE_UNSETTLED;
    cluster_unlock(cluster);
    return awaits;
}

void holders_release_settled(struct cluster *cluster, int64_t settled_until_ms)
{
    struct table needed = nodes_needed(cluster);

    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];

        if (node->release == RELEASE_NONE || node->released_ms >= settled_until_ms)
            continue;
        node->release = RELEASE_NONE;
        node->dirty = true;
        if (cluster->prober && node->role == ROLE_RETIRED && !node_is_gone(node) &&
            !table_get(&needed, node->number))
            log_info("node %s is no longer needed, and can be unplugged", node->address->location);
    }
    table_free(&needed);
}

void holders_encode(const struct cluster *cluster, struct buffer *note)
{
    for (size_t i = 0; i < cluster->group_count; i++) {
        const struct group *group = cluster->groups[i];

        for (uint32_t slot = 0; slot < group->code.n; slot++) {
            for (struct old_holder *each = group->slots[slot].old_holders; each;
                 each = each->next) {
                buffer_put_varint(note, group->number);
                buffer_put_varint(note, slot);
                buffer_put_varint(note, each->node->number);
                buffer_put_varint(note, each->newest_object);
            }
        }
    }
    buffer_put_varint(note, 0);
}

/* The order must last, since the first of them is in the roster. */
static void append_holder(struct slot *slot, struct node *node, uint64_t newest_object)
{
    struct old_holder **link = &slot->old_holders;

    while (*link && (*link)->node != node)
        link = &(*link)->next;
    if (!*link)
        *link = xmemdup(&(struct old_holder){ .node = node }, sizeof(**link));
    (*link)->newest_object = newest_object;
}

/* A release that does not know the note may have changed the nodes and groups since. */
int holders_load(struct cluster *cluster)
{
    struct buffer note = { 0 };
    int rc = meta_note_get(cluster->meta, HOLDERS_NOTE, &note);
    struct cursor cursor = cursor_over(note.data, note.size);

    for (uint32_t number; (number = (uint32_t)cursor_bounded(&cursor, UINT32_MAX)) != 0;) {
        struct group *group = group_by_number(cluster, number);
        uint64_t slot = cursor_varint(&cursor);
        struct node *node = node_by_number(cluster, (uint32_t)cursor_bounded(&cursor, UINT32_MAX));
        uint64_t newest_object = cursor_varint(&cursor);

        if (group && node && slot < group->code.n && group->slots[slot].node != node)
            append_holder(&group->slots[slot], node, newest_object);
    }
    buffer_free(&note);
    return rc == -ENOENT ? 0 : rc;
}

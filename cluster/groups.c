#include "cluster/groups.h"

#include <assert.h>

#include "cluster/discovery.h"
#include "cluster/goal.h"
#include "cluster/health.h"
#include "cluster/holders.h"
#include "cluster/records.h"
#include "cluster/space.h"
#include "policy/narrow.h"
#include "util/log.h"
#include "util/mem.h"

/* A degraded read costs k seeks, which spinning disks feel most. */
#define NARROW_HDD_K 4

#define NEARLY_EQUAL 50 /* sizes that differ by one part in so many */

static void assign_roles(struct cluster *cluster)
{
    struct table holders = { 0 };

    for (size_t i = 0; i < cluster->group_count; i++) {
        struct group *group = cluster->groups[i];

        for (uint32_t slot = 0; slot < group->code.n; slot++) {
            uint32_t number = group->slots[slot].node->number;

            if ((group->current && group->class == CLASS_DATA) || !table_get(&holders, number))
                table_put(&holders, number, group);
        }
    }
    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i];
        const struct group *group = table_get(&holders, node->number);

        if (group) {
            node_set_role(cluster, node, group == wide_group(cluster) ? ROLE_MEMBER : ROLE_LEAVING);
        } else if (node_holds_slots(node)) {
            node_set_role(cluster, node, ROLE_RETIRED);
            node_keep_until_settled(cluster, node);
        }
    }
    table_free(&holders);
}

static bool code_equal(const struct code *a, const struct code *b)
{
    return a->kind == b->kind && a->n == b->n && a->k == b->k;
}

static int compare_numbers(const void *a, const void *b)
{
    uint32_t left = *(const uint32_t *)a, right = *(const uint32_t *)b;

    return (left > right) - (left < right);
}

bool group_matches(const struct group *group, const struct code *code, struct node *const *nodes)
{
    uint32_t *own, *others;
    bool same;

    if (!code_equal(&group->code, code))
        return false;
    own = xcalloc(2 * (size_t)code->n, sizeof(*own));
    others = own + code->n;
    for (uint32_t slot = 0; slot < code->n; slot++) {
        own[slot] = group->slots[slot].node->number;
        others[slot] = nodes[slot]->number;
    }
    qsort(own, code->n, sizeof(*own), compare_numbers);
    qsort(others, code->n, sizeof(*others), compare_numbers);
    same = memcmp(own, others, code->n * sizeof(*own)) == 0;
    free(own);
    return same;
}

/* A change that undoes an earlier one gets the earlier group back, whose objects then stay put. */
static void make_current(struct cluster *cluster, enum object_class class, const struct code *code,
                         struct node *const *nodes)
{
    struct group *group = NULL;

    for (size_t i = 0; i < cluster->group_count && !group; i++)
        if (cluster->groups[i]->class == class && group_matches(cluster->groups[i], code, nodes))
            group = cluster->groups[i];
    if (!group) {
        group = group_add(cluster, cluster->header.last_group + 1, class, code);
        for (uint32_t slot = 0; slot < code->n; slot++)
            group->slots[slot].node = nodes[slot];
    }
    group_set_current(cluster, group, true);
}

void groups_set_wide(struct cluster *cluster, const struct code *code, struct node *const *nodes)
{
    for (size_t i = 0; i < cluster->group_count; i++)
        group_set_current(cluster, cluster->groups[i], false);
    make_current(cluster, CLASS_DATA, code, nodes);
    assign_roles(cluster);
}

/* A narrow code would not survive what a volume has been told to, so such a volume has none. */
static bool choose_narrow(struct cluster *cluster, struct narrow_code *narrow)
{
    uint32_t k = cluster->shared->settings.medium == MEDIUM_HDD ? NARROW_HDD_K : NARROW_DEFAULT_K;
    size_t count;
    struct group_state *groups = cluster_groups(cluster, &count);
    const struct group_state *wide = goal_main_group(groups, count);
    bool found = false;

    if (wide && cluster_survive(cluster).count == 0) {
        struct plan_request request = goal_request(&cluster->shared->settings, wide);
        struct repair_plan plan = plan_make(&request);

        found = narrow_choose(&plan, k, narrow);
    }
    cluster_groups_free(groups, count);
    return found;
}

static void lay_narrow_groups(struct cluster *cluster, const struct code *code, uint32_t count)
{
    const struct group *wide = wide_group(cluster);
    uint32_t n = wide->code.n;
    uint32_t *domains = xcalloc(n, sizeof(*domains)), *order = xcalloc(n, sizeof(*order));
    uint64_t *hashes = xcalloc(n, sizeof(*hashes));
    struct node **nodes = xcalloc(code->n, sizeof(*nodes));

    assert(n > 0);
    group_domains(wide, domains);
    for (uint32_t slot = 0; slot < n; slot++)
        hashes[slot] = hash64(&wide->slots[slot].node->id, sizeof(struct id), 0);
    layout_interleave(domains, hashes, n, order);
    for (uint32_t group = 0; group < count; group++) {
        for (uint32_t slot = 0; slot < code->n; slot++)
            nodes[slot] = wide->slots[order[(group * n / count + slot) % n]].node;
        make_current(cluster, CLASS_SMALL, code, nodes);
    }
    free(domains);
    free(order);
    free(hashes);
    free(nodes);
}

int groups_set_narrow(struct cluster *cluster, struct error *err)
{
    struct narrow_code narrow = { 0 };
    bool wanted = cluster->shared->settings.size_classes && choose_narrow(cluster, &narrow);
    const struct code code = { .kind = CODEC_REED_SOLOMON, .n = narrow.n, .k = narrow.k };
    bool in_place = false;
    int rc;

    change_begin(cluster);
    for (size_t i = 0; i < cluster->group_count; i++) {
        struct group *group = cluster->groups[i];

        if (group->class != CLASS_SMALL || !group->current)
            continue;
        in_place = wanted && code_equal(&group->code, &code);
        group_set_current(cluster, group, in_place);
    }
    if (wanted && !in_place)
        lay_narrow_groups(cluster, &code, narrow.groups);
    rc = change_end(cluster);
    if (rc == 0)
        rc = groups_tidy(cluster);
    return rc < 0 ? meta_explain(cluster->meta, rc, err) : 0;
}

int cluster_regroup(struct cluster *cluster, struct error *err)
{
    int rc;

    if (!volume_is_writer(cluster->shared))
        return 0;
    job_lock_acquire(&cluster->commands, NULL, NULL);
    rc = groups_set_narrow(cluster, err);
    job_lock_release(&cluster->commands);
    return rc;
}

void groups_follow_setting(struct cluster *cluster)
{
    bool has_narrow = false;
    struct error err;

    cluster_lock(cluster);
    for (size_t i = 0; i < cluster->group_count; i++)
        has_narrow |= cluster->groups[i]->current && cluster->groups[i]->class == CLASS_SMALL;
    cluster_unlock(cluster);
    if (has_narrow != (cluster->shared->settings.size_classes != 0) &&
        cluster_regroup(cluster, &err) < 0)
        log_error("%s", err.message);
}

struct small_member cluster_small_member(struct cluster *cluster)
{
    struct small_member small = { 0 };
    const struct group *wide;
    uint64_t *needed_bytes;
    struct table by_node = { 0 };

    cluster_lock(cluster);
    wide = cluster->header.shape.survive.count > 0 ? wide_group(cluster) : NULL;
    needed_bytes = xcalloc(wide ? wide->code.n : 1, sizeof(*needed_bytes));
    for (uint32_t slot = 0; wide && slot < wide->code.n; slot++) {
        const struct node *node = wide->slots[slot].node;
        uint64_t *sum;

        if (!table_get(&by_node, node->number))
            table_put(&by_node, node->number, &needed_bytes[slot]);
        sum = table_get(&by_node, node->number);
        *sum += cluster->header.shape.slot_bytes;
        if (node->trouble == TROUBLE_NONE && node->facts.has_space &&
            node->facts.total_bytes < *sum - *sum / NEARLY_EQUAL)
            small = (struct small_member){ node->number, *sum };
    }
    cluster_unlock(cluster);
    table_free(&by_node);
    free(needed_bytes);
    return small;
}

/* What the spare lacks of the room that the layout counts on for the lost node's slots. */
static uint64_t shortfall_bytes(const struct cluster *cluster, struct node *spare,
                                const struct node *lost)
{
    const struct group *wide = wide_group(cluster);
    uint64_t size_bytes, needed_bytes = 0;

    for (uint32_t slot = 0; slot < wide->code.n; slot++)
        needed_bytes += wide->slots[slot].node == lost ? cluster->header.shape.slot_bytes : 0;
    space_node_sizes(&spare, 1, &size_bytes);
    size_bytes += size_bytes / NEARLY_EQUAL;
    return size_bytes > 0 ? needed_bytes - MIN(needed_bytes, size_bytes) : 0;
}

/* Of the spares that are large enough, or else the largest: the one whose domain has the fewest
 * other members, so that domains stay even. */
static struct node *choose_spare(const struct cluster *cluster, const struct node *lost)
{
    struct node *best = NULL;
    uint64_t least_shortfall = UINT64_MAX, shortfall;
    size_t fewest = SIZE_MAX;

    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *spare = cluster->nodes[i];
        size_t neighbours = 0;

        if (spare->role != ROLE_SPARE || spare->trouble != TROUBLE_NONE ||
            spare->identity == IDENTITY_UNCONFIRMED || node_write_refusal(spare) != REFUSAL_NONE)
            continue;
        for (size_t j = 0; j < cluster->node_count; j++) {
            const struct node *other = cluster->nodes[j];

            neighbours += other != lost && other->role == ROLE_MEMBER &&
                          strcmp(other->address->domain, spare->address->domain) == 0;
        }
        shortfall = shortfall_bytes(cluster, spare, lost);
        if (shortfall < least_shortfall || (shortfall == least_shortfall && neighbours < fewest)) {
            least_shortfall = shortfall;
            best = spare;
            fewest = neighbours;
        }
    }
    return best;
}

static void activate_spares(struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->node_count; i++) {
        struct node *node = cluster->nodes[i], *spare;

        if (node->role != ROLE_MEMBER || node->loss == LOSS_NONE)
            continue;
        spare = choose_spare(cluster, node);
        if (!spare)
            return;
        log_info("spare %s takes the place of %s", spare->address->location,
                 node->address->location);
        slots_hand_over(cluster, node, spare, true);
    }
}

/* A retired node stays in the list, as free to unplug, until it has been. One that has only a
 * label left would be found again at once by the node that it hides. */
static int forget_unplugged(struct cluster *cluster)
{
    struct table needed = { 0 };
    int rc = 0;

    for (size_t i = cluster->node_count; i-- > 0 && rc == 0;) {
        struct node *node = cluster->nodes[i];
        bool unplugged;

        if (node->role != ROLE_RETIRED)
            continue;
        if (needed.count == 0)
            needed = nodes_needed(cluster);
        cluster_lock(cluster);
        unplugged = node_is_gone(node) &&
                    !(node->trouble == TROUBLE_BLANK && node_hides_another(cluster, node));
        cluster_unlock(cluster);
        if (unplugged && !table_get(&needed, node->number))
            rc = node_forget(cluster, node);
    }
    table_free(&needed);
    return rc;
}

static bool has_leaving_node(const struct cluster *cluster)
{
    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i]->role == ROLE_LEAVING)
            return true;
    return false;
}

int groups_tidy(struct cluster *cluster)
{
    size_t groups_before;
    int rc = 0;

    cluster_lock_membership(cluster);
    groups_before = cluster->group_count;
    for (size_t i = cluster->group_count; i-- > 0 && rc == 0;) {
        struct group *group = cluster->groups[i];

        if (!group->current && (rc = group_drop(cluster, group)) == -EBUSY)
            rc = 0;
    }
    if (rc == 0)
        rc = holders_review(cluster);
    if (rc == 0) {
        change_begin(cluster);
        /* A crash may have come between dropping a group and retiring its nodes. */
        if (cluster->group_count != groups_before || has_leaving_node(cluster))
            assign_roles(cluster);
        discovery_admit(cluster);
        activate_spares(cluster);
        rc = change_end(cluster);
    }
    if (rc == 0)
        rc = forget_unplugged(cluster);
    cluster_unlock_membership(cluster);
    return rc;
}

int cluster_tidy(struct cluster *cluster, struct error *err)
{
    int rc;

    if (!volume_is_writer(cluster->shared))
        return 0;
    job_lock_acquire(&cluster->commands, NULL, NULL);
    rc = groups_tidy(cluster);
    job_lock_release(&cluster->commands);
    return rc < 0 ? meta_explain(cluster->meta, rc, err) : 0;
}

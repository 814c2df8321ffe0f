#include "cluster/membership.h"

#include "cluster/discovery.h"
#include "cluster/disks.h"
#include "cluster/groups.h"
#include "cluster/health.h"
#include "cluster/holders.h"
#include "cluster/probe.h"
#include "cluster/records.h"
#include "cluster/relabel.h"
#include "cluster/survey.h"
#include "util/mem.h"

bool line_is_bare(const char *line, const struct node_address *address)
{
    char *bare = address_format(&(struct address){ .location = address->parsed.location }, false);
    bool same = strcmp(line, bare) == 0;

    free(bare);
    return same;
}

static int explain(struct cluster *cluster, int rc, struct error *err)
{
    return rc == -EINTR ? error_set(err, rc, "interrupted") : meta_explain(cluster->meta, rc, err);
}

int membership_begin(struct cluster *cluster, const struct cancel *cancel, struct error *err)
{
    int rc;

    if (cluster_code(cluster).n == 0)
        return error_set(err, -EINVAL, "the volume has no nodes");
    rc = job_lock_acquire(&cluster->commands, cancel, err);
    if (rc < 0)
        return rc;
    rc = probe_nodes(cluster, PROBE_URGENT, cancel);
    if (rc == 0)
        rc = groups_tidy(cluster);
    if (rc < 0)
        membership_end(cluster);
    return explain(cluster, rc, err);
}

void membership_end(struct cluster *cluster)
{
    job_lock_release(&cluster->commands);
}

/* Requires change_begin(). A disk that the cluster does not know becomes a retired node. */
static struct node *take_back(struct cluster *cluster, const struct candidate *candidate)
{
    struct node *node = node_by_id(cluster, &candidate->node);
    bool keeps_tags = node && line_is_bare(candidate->address->line, node->address);

    node = discovery_take_back(cluster, keeps_tags ? node->address : candidate->address,
                               &candidate->node);
    node->facts = candidate->facts;
    return node;
}

/* Requires change_begin(). */
static struct node *admit(struct cluster *cluster, const struct candidate *candidate,
                          enum node_role role)
{
    struct node *node;

    if (candidate->keeps_id) {
        node = take_back(cluster, candidate);
        node_set_role(cluster, node, role);
        return node;
    }
    node =
        node_add(cluster, cluster->header.last_node + 1, &candidate->id, role, candidate->address);
    node->identity = IDENTITY_CONFIRMED;
    node->heard_ms = os_now_ms(cluster->os);
    node->facts = candidate->facts;
    node->listed_ms = volume_time_ms(cluster->shared);
    return node;
}

/* Requires change_begin(), and that the candidates which replace nodes have done so. */
static void form_wide_group(struct provision *provision, const struct proposal *proposal)
{
    struct cluster *cluster = provision->cluster;
    struct node **added = xcalloc(provision->count, sizeof(*added)), **nodes;
    size_t count = 0;

    for (size_t i = 0; i < provision->count; i++)
        if (!provision->candidates[i].replaces)
            added[count++] = admit(cluster, &provision->candidates[i], ROLE_MEMBER);
    nodes = proposal_slot_nodes(proposal, cluster, added, count);
    cluster->header.shape = proposal->shape;
    cluster->notes_dirty = true;
    roster_touch(cluster);
    groups_set_wide(cluster, &proposal->code, nodes);
    free(nodes);
    free(added);
}

/* Some settings have defaults that follow from the nodes. */
static int refresh_settings(struct cluster *cluster, struct error *err)
{
    return event_wait(&cluster->shared->events, EVENT_SETTINGS_OUTDATED, NULL, err);
}

int membership_create(struct provision *provision, const struct proposal *proposal,
                      struct error *err)
{
    struct cluster *cluster = provision->cluster;
    int rc;

    change_begin(cluster);
    cluster->history_since_ms = volume_time_ms(cluster->shared);
    form_wide_group(provision, proposal);
    rc = explain(cluster, change_end(cluster), err);
    disks_review(cluster);
    if (rc == 0)
        rc = refresh_settings(cluster, err);
    return rc < 0 ? rc : cluster_regroup(cluster, err);
}

/* Ends the change, and brings all that depends on the nodes in line with it. */
static int finish_change(struct provision *provision, struct error *err)
{
    struct cluster *cluster = provision->cluster;
    int rc = change_end(cluster);

    disks_review(cluster);
    if (rc < 0)
        return explain(cluster, rc, err);
    provision->kept = true;
    rc = explain(cluster, groups_tidy(cluster), err);
    if (rc == 0)
        rc = refresh_settings(cluster, err);
    return rc < 0 ? rc : groups_set_narrow(cluster, err);
}

int membership_add_spares(struct provision *provision, struct error *err)
{
    change_begin(provision->cluster);
    for (size_t i = 0; i < provision->count; i++)
        admit(provision->cluster, &provision->candidates[i], ROLE_SPARE);
    return finish_change(provision, err);
}

int membership_resize(struct provision *provision, const struct proposal *proposal, bool regroup,
                      struct error *err)
{
    struct cluster *cluster = provision->cluster;

    change_begin(cluster);
    for (size_t i = 0; i < cluster->node_count; i++)
        if (cluster->nodes[i]->role == ROLE_SPARE &&
            table_get(&proposal->leavers, cluster->nodes[i]->number))
            node_set_role(cluster, cluster->nodes[i], ROLE_RETIRED);
    if (regroup)
        form_wide_group(provision, proposal);
    return finish_change(provision, err);
}

/* Requires change_begin(). Returns whether this is news of a failure. */
static bool replace_node(struct cluster *cluster, const struct candidate *candidate)
{
    struct node *old = node_by_number(cluster, candidate->replaces);
    bool in_place = !candidate->keeps_id &&
                    address_same_place(&old->address->parsed, &candidate->address->parsed);
    bool failed;

    if (candidate->keeps_id && id_equal(&candidate->node, &old->id))
        return false;
    if (in_place && !node_is_gone(old))
        health_set(cluster, old, TROUBLE_BLANK, "it has been replaced");
    failed = node_holds_slots(old) && old->trouble != TROUBLE_NONE && old->loss != LOSS_COUNTED;
    slots_hand_over(cluster, old, admit(cluster, candidate, old->role), !in_place);
    return failed;
}

int membership_replace(struct provision *provision, const struct proposal *proposal,
                       struct error *err)
{
    uint32_t failures = 0;

    change_begin(provision->cluster);
    for (size_t i = 0; i < provision->count; i++)
        failures += replace_node(provision->cluster, &provision->candidates[i]);
    history_add(provision->cluster, failures);
    if (proposal->shape.survive.count > 0)
        form_wide_group(provision, proposal);
    return finish_change(provision, err);
}

/* For a node whose label is missing or damaged. */
static int write_label(struct provision *provision, struct node *node, struct error *err)
{
    struct cluster *cluster = provision->cluster;
    int rc = meta_explain(cluster->meta, labels_send(cluster, &node, 1, job_cancel(provision->job)),
                          err);

    cluster_lock(cluster);
    if (rc == 0 && node->label == LABEL_OUTDATED)
        rc = error_set(err, -EIO, "cannot write the label of %s; check that it is writable",
                       node->address->location);
    cluster_unlock(cluster);
    return rc;
}

int membership_readdress(struct provision *provision, const struct candidate *candidate,
                         struct error *err)
{
    struct cluster *cluster = provision->cluster;
    struct node *node;
    int rc;

    change_begin(cluster);
    node = node_by_number(cluster, candidate->replaces);
    /* A spare may have taken its place since the command began, and it may then be forgotten. */
    if (!node)
        node = take_back(cluster, candidate);
    node_move(cluster, node, candidate->address);
    health_want_listing(cluster, node); /* it may be a copy that lacks something */
    rc = finish_change(provision, err);
    if (rc == 0 && candidate->occupancy != OCCUPANCY_OURS)
        rc = write_label(provision, node, err);
    if (rc == 0)
        probe_nodes(cluster, PROBE_URGENT, job_cancel(provision->job));
    return rc;
}

int membership_attach(struct provision *provision, struct error *err)
{
    struct cluster *cluster = provision->cluster;
    struct node **nodes = xcalloc(provision->count, sizeof(*nodes));
    int rc;

    change_begin(cluster);
    for (size_t i = 0; i < provision->count; i++)
        nodes[i] = take_back(cluster, &provision->candidates[i]);
    rc = finish_change(provision, err);
    for (size_t i = 0; i < provision->count && rc == 0; i++) {
        if (provision->candidates[i].occupancy == OCCUPANCY_OURS)
            continue;
        rc = write_label(provision, nodes[i], err);
        if (rc == 0)
            probe_nodes(cluster, PROBE_URGENT, job_cancel(provision->job));
    }
    free(nodes);
    return rc < 0 ? rc : explain(cluster, survey_wanted(cluster, provision->job), err);
}

int membership_dismiss(struct cluster *cluster, const struct table *leavers, bool force,
                       struct dismissal *out, struct error *err)
{
    struct table needed;
    size_t position = 0;
    int rc = 0;

    *out = (struct dismissal){ 0 };
    cluster_lock_membership(cluster);
    needed = nodes_needed(cluster);
    for (const struct peer *before; rc == 0 && (before = table_next(leavers, &position));) {
        struct node *node = node_by_number(cluster, before->number);
        bool held_slots = before->role == ROLE_MEMBER || before->role == ROLE_LEAVING, is_needed;

        if (!node)
            continue;
        cluster_lock(cluster);
        is_needed = table_get(&needed, node->number) || node->release == RELEASE_UNSETTLED;
        cluster_unlock(cluster);
        if (held_slots || (is_needed && !force)) {
            out->waiting += is_needed;
        } else {
            out->given_up += is_needed;
            rc = node_forget(cluster, node);
        }
    }
    if (rc == 0)
        rc = records_save(cluster);
    cluster_unlock_membership(cluster);
    table_free(&needed);
    return explain(cluster, rc, err);
}

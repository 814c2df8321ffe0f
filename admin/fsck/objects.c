/* Finds the objects that may not be readable, and with --deep the fragments that are bad. */
#include "admin/fsck/checker.h"
#include "cluster/cluster.h"
#include "policy/layout.h"
#include "repair/backlog.h"
#include "repair/repairer.h"
#include "util/json.h"
#include "util/mem.h"

#define BATCH 256

struct check_pass {
    struct inspection *inspection;
    struct backlog *backlog;
    struct peer *peers;
    size_t peer_count;
    uint64_t total;
};

struct id_batch {
    uint64_t ids[BATCH];
    size_t count;
};

static void report_fragment(struct check_pass *pass, const struct meta_object *record,
                            const struct group_state *group, uint32_t slot)
{
    const struct peer *peer = cluster_find_peer(pass->peers, pass->peer_count, group->nodes[slot]);
    char path[FRAGMENT_PATH_MAX];
    json_t *finding;

    if (!peer)
        return;
    fragment_path(&peer->id, &record->name, slot, path);
    finding = inspection_add(pass->inspection, DAMAGE, "fragment", "node %s has a bad fragment: %s",
                             peer->location, path);
    json_put_text(finding, "node", peer->location);
    json_put_text(finding, "fragment", path);
    pass->inspection->bad_fragments++;
}

static int verify(struct check_pass *pass, uint64_t id, struct error *err)
{
    struct inspection *inspection = pass->inspection;
    struct volume *volume = inspection->volume;
    struct object_io io = volume_io(&volume->shared, job_cancel(inspection->job));
    struct verify_result result = { 0 };
    const struct group_state *group;
    struct meta_object record;
    int rc = meta_object_get(volume->shared.meta, id, &record);

    if (rc < 0 || record.state != OBJECT_STORED)
        return rc == -ENOENT ? 0 : meta_explain(volume->shared.meta, rc, err);
    rc = repairer_scrub(volume->repairer, &record, &result, &io, err);
    inspection->checked_bytes += io.read_bytes;
    job_progress(inspection->job, "reading every fragment", ++inspection->checked_objects,
                 pass->total);
    group = cluster_find_group(pass->backlog->states, pass->backlog->count, record.group);
    if (rc == -EINTR || rc == -ESTALE || !group)
        return rc == -EINTR ? rc : 0;
    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (slots_has(&result.corrupt, slot))
            report_fragment(pass, &record, group, slot);
    if (rc < 0 || result.weakest_block < group->code.k + code_extra(&group->code))
        number_set_add(&inspection->broken, id);
    return 0;
}

static int gather(void *context, const struct meta_object *object)
{
    struct id_batch *batch = context;

    batch->ids[batch->count++] = object->id;
    return 0;
}

static int verify_all(struct check_pass *pass, struct error *err)
{
    struct meta *meta = pass->inspection->volume->shared.meta;
    struct id_batch batch = { .count = BATCH };
    int rc = 0;

    while (rc == 0 && batch.count == BATCH) {
        uint64_t after = batch.ids[BATCH - 1];

        batch.count = 0;
        rc = meta_explain(meta, meta_objects(meta, after, BATCH, gather, &batch), err);
        for (size_t i = 0; rc == 0 && i < batch.count; i++)
            rc = verify(pass, batch.ids[i], err);
    }
    return rc;
}

static int verify_subtree(struct check_pass *pass, struct error *err)
{
    struct inspection *inspection = pass->inspection;
    struct meta *meta = inspection->volume->shared.meta;
    struct number_set ids = { 0 };
    int rc = meta_explain(
        meta, subtree_objects(meta, inspection->root, &ids, job_cancel(inspection->job)), err);

    pass->total = ids.count;
    for (size_t i = 0; rc == 0 && i < ids.count; i++)
        rc = verify(pass, ids.items[i], err);
    number_set_free(&ids);
    return rc;
}

static int add_broken(void *context, const struct meta_object *object)
{
    number_set_add(context, object->id);
    return 0;
}

static int judge_cohorts(struct check_pass *pass)
{
    struct inspection *inspection = pass->inspection;
    int rc = 0;

    for (size_t g = 0; g < pass->backlog->count; g++) {
        const struct group_backlog *group = &pass->backlog->groups[g];

        for (size_t i = 0; rc == 0 && i < group->count; i++) {
            pass->total += group->entries[i].objects;
            if (!group->entries[i].margin.readable)
                rc = meta_cohort_objects(inspection->volume->shared.meta, group->entries[i].cohort,
                                         add_broken, &inspection->broken);
        }
    }
    return rc;
}

bool inspection_is_lost(struct inspection *inspection, uint64_t id)
{
    struct meta *meta = inspection->volume->shared.meta;
    const struct group_state *group = NULL;
    struct group_state *groups;
    struct meta_object record;
    struct cohort cohort;
    size_t count;
    bool lost;

    if (number_set_has(&inspection->corrupt, id))
        return true;
    meta_lock(meta);
    groups = cluster_groups(inspection->volume->cluster, &count);
    if (meta_object_get(meta, id, &record) == 0 && record.state == OBJECT_STORED &&
        meta_cohort_get(meta, record.cohort, &cohort) == 0)
        group = cluster_find_group(groups, count, record.group);
    meta_unlock(meta);
    lost = group && margin_of(group, &cohort.missing).lost;
    cluster_groups_free(groups, count);
    return lost;
}

int inspect_objects(struct inspection *inspection, struct error *err)
{
    struct check_pass pass = { .inspection = inspection };
    int rc = repairer_backlog(inspection->volume->repairer, &pass.backlog, err);

    if (rc < 0)
        return rc;
    pass.peers = cluster_peers(inspection->volume->cluster, &pass.peer_count);
    rc = meta_explain(inspection->volume->shared.meta, judge_cohorts(&pass), err);
    if (!inspection->deep)
        inspection->checked_objects = pass.total;
    else if (rc == 0)
        rc = inspection->root == META_ROOT ? verify_all(&pass, err) : verify_subtree(&pass, err);
    free(pass.peers);
    backlog_free(pass.backlog);
    return rc;
}

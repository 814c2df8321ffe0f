#include "admin/fsck/objects.h"

#include "admin/subtree.h"
#include "cluster/cluster.h"
#include "policy/layout.h"
#include "repair/backlog.h"
#include "repair/repairer.h"
#include "util/mem.h"

#define BATCH 256

struct check_pass {
    struct checker *checker;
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

    if (!peer)
        return;
    fragment_path(&peer->id, &record->name, slot, path);
    checker_report_node(
        pass->checker,
        &(struct finding){
            .severity = DAMAGE, .kind = "fragment", .node = peer->location, .fragment = path },
        "node %s has a bad fragment: %s", peer->location, path);
    pass->checker->bad_fragments++;
}

static int verify(struct check_pass *pass, uint64_t id, struct error *err)
{
    struct checker *checker = pass->checker;
    struct object_io io = volume_io(checker->shared, job_cancel(checker->job));
    struct verify_result result = { 0 };
    const struct group_state *group;
    struct meta_object record;
    int rc = meta_object_get(checker->meta, id, &record);

    if (rc < 0 || record.state != OBJECT_STORED)
        return rc == -ENOENT ? 0 : meta_explain(checker->meta, rc, err);
    rc = repairer_scrub(checker->repairer, &record, &result, &io, err);
    checker->checked_bytes += io.read_bytes;
    job_progress(checker->job, "reading every fragment", ++checker->checked_objects, pass->total);
    group = cluster_find_group(pass->backlog->states, pass->backlog->count, record.group);
    if (rc == -EINTR || rc == -ESTALE || !group)
        return rc == -EINTR ? rc : 0;
    for (uint32_t slot = 0; slot < group->code.n; slot++)
        if (slots_has(&result.corrupt, slot))
            report_fragment(pass, &record, group, slot);
    if (rc < 0 || result.weakest_block < group->code.k + code_extra(&group->code))
        number_set_add(&checker->broken, id);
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
    struct meta *meta = pass->checker->meta;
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
    struct checker *checker = pass->checker;
    struct meta *meta = checker->meta;
    struct number_set ids = { 0 };
    int rc = meta_explain(
        meta, subtree_objects(meta, checker->root, &ids, job_cancel(checker->job)), err);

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

static int find_unreadable(struct check_pass *pass)
{
    struct checker *checker = pass->checker;
    int rc = 0;

    for (size_t g = 0; g < pass->backlog->count; g++) {
        const struct group_backlog *group = &pass->backlog->groups[g];

        for (size_t i = 0; rc == 0 && i < group->count; i++) {
            pass->total += group->entries[i].objects;
            if (!group->entries[i].margin.readable)
                rc = meta_cohort_objects(checker->meta, group->entries[i].cohort, add_broken,
                                         &checker->broken);
        }
    }
    return rc;
}

int check_objects(struct checker *checker, struct error *err)
{
    struct check_pass pass = { .checker = checker };
    int rc = repairer_backlog(checker->repairer, &pass.backlog, err);

    if (rc < 0)
        return rc;
    pass.peers = cluster_peers(checker->cluster, &pass.peer_count);
    rc = meta_explain(checker->meta, find_unreadable(&pass), err);
    if (!checker->deep)
        checker->checked_objects = pass.total;
    else if (rc == 0)
        rc = checker->root == META_ROOT ? verify_all(&pass, err) : verify_subtree(&pass, err);
    free(pass.peers);
    backlog_free(pass.backlog);
    return rc;
}

#include "commit/commit.h"

#include "commit/heads.h"
#include "commit/log.h"
#include "commit/settle.h"
#include "staging/staging.h"
#include "staging/upload.h"

#include "util/trace.h"

#define LOG_OBJECT_BYTES (32 * MIB)
#define COMMIT_PRUNE_SLACK 24 /* outdated files on a node, before a commit itself deletes them */

struct commit {
    struct publisher *publisher;
    struct job *job;
    struct error *err;
    bool checkpoint;
    struct meta_dump *dump;
    struct spool *spool; /* the log object that is being written */
    struct error spool_err;
    struct head head;
    struct buffer roster;
    bool sent, durable;
};

static int upload_log(struct commit *commit, struct error *err)
{
    const struct cancel *cancel = job_cancel(commit->job);
    struct staging *staging = commit->publisher->staging;
    struct meta_object record = { .class = CLASS_LOG };
    int rc = 0;

    if (!commit->spool)
        return 0;
    if (commit->head.count == HEAD_ENTRIES_MAX)
        return error_set(err, -EFBIG, "the metadata is too large for one head; raise staging_size");
    job_progress(commit->job, "publishing the metadata", 0, 0);
    if (upload_spool(staging, commit->spool, &record, cancel, err) < 0) {
        record = (struct meta_object){ .class = CLASS_LOG };
        rc = upload_check_nodes(staging, CLASS_LOG, err);
        if (rc == 0)
            rc = upload_spool(staging, commit->spool, &record, cancel, err);
    }
    if (rc == 0)
        head_append(&commit->head,
                    &(struct log_entry){ record.group, object_from_record(&record) });
    spool_close(commit->spool);
    commit->spool = NULL;
    return rc;
}

static int take_records(void *context, const uint8_t *records, size_t bytes)
{
    struct commit *commit = context;
    const struct shared_state *shared = commit->publisher->shared;
    uint64_t limit_bytes = MIN(LOG_OBJECT_BYTES, (uint64_t)shared->settings.staging_bytes / 4);
    struct error *err = &commit->spool_err;
    int rc = 0;

    if (cancelled(job_cancel(commit->job)))
        return error_set(err, -EINTR, "interrupted");
    if (bytes == 0)
        return 0;
    if (!commit->spool)
        rc = spool_create_temporary(shared->os, shared->dir, &commit->spool, err);
    if (rc == 0)
        rc = spool_append(commit->spool, records, bytes, err);
    if (rc == 0 && spool_mark(commit->spool).size >= limit_bytes)
        rc = upload_log(commit, err);
    return rc;
}

static int write_log(struct commit *commit)
{
    struct meta *meta = commit->publisher->shared->meta;
    bool changes = true;
    int rc = meta_dump_tree(commit->dump, commit->checkpoint, take_records, commit, commit->err);

    if (rc == 0)
        rc = staging_upload_dump(commit->publisher->staging, commit->job, commit->err);
    if (rc == 0)
        rc = meta_dump_objects(commit->dump, commit->checkpoint, take_records, commit, commit->err);
    if (commit->spool_err.code < 0 && rc == commit->spool_err.code)
        *commit->err = commit->spool_err;
    if (rc == 0)
        rc = meta_explain(meta, meta_has_tree_changes(meta, &changes), commit->err);
    /* A commit for the roster or the garbage alone needs only a head. A new writer's first also has
     * the numbers that it skipped. */
    changes |= commit->checkpoint || fence_last_commit(commit->publisher->fence).inherited;
    return rc == 0 && changes ? upload_log(commit, commit->err) : rc;
}

/* The roster is taken after the log, so that it has every group that the log speaks of. The
 * features are taken last, so that they cover both. */
static int complete_head(struct commit *commit)
{
    struct publisher *publisher = commit->publisher;
    struct commit_info last = fence_last_commit(publisher->fence);
    struct head *head = &commit->head;
    bool same_roster = roster_is_published(publisher, &commit->roster);

    head->stamp = fence_next_stamp(publisher->fence);
    head->parent = last.head;
    head->roster =
        same_roster && !last.inherited && !publisher->head_lost ? last.roster : head->stamp;
    head->wall_ms = MAX(os_wall_ms(publisher->shared->os), 0);
    head->kept_generation = fence_kept_generation(publisher->fence);
    if (commit->checkpoint)
        head->checkpoint_count = head->count;
    return meta_features(publisher->shared->meta, &head->features, commit->err);
}

/* The new head would hide that the nodes have gone back, or have lost the commit before it. */
static int check_before_sending(struct commit *commit, struct quorum_view *view)
{
    struct publisher *publisher = commit->publisher;
    int rc = fence_ask(publisher->fence, view, job_cancel(commit->job), commit->err);

    if (rc == 0)
        rc = fence_check_claim(publisher->fence, commit->err);
    if (rc == 0)
        verify_if_in_doubt(publisher, fence_head(publisher->fence), view);
    if (rc == 0 && publisher->log_lost && !commit->checkpoint)
        return error_set(commit->err, -ENOLINK, "the nodes have lost the earlier commits");
    return rc < 0 ? rc : quorum_check(view, false, commit->err);
}

static int send_head(struct commit *commit, struct quorum_view *view)
{
    const struct head *head = &commit->head;
    const struct commit_file file = { FILE_HEAD, head->stamp };
    struct buffer body = { 0 };
    int rc = fence_record(commit->publisher->fence, &head->stamp, commit->err);

    if (rc < 0)
        return rc;
    quorum_put(view, &(struct commit_file){ FILE_ROSTER, head->roster }, &commit->roster);
    head_encode(head, &body);
    commit->sent = true;
    quorum_put(view, &file, &body);
    buffer_free(&body);
    rc = fence_ask_again(commit->publisher->fence, view, commit->err);
    quorum_require(view, &file);
    if (rc == 0)
        rc = quorum_check(view, false, commit->err);
    if (rc == 0)
        rc = fence_check_claim(commit->publisher->fence, commit->err);
    commit->durable = rc == 0 && quorum_check(view, true, NULL) == 0;
    return rc;
}

/* Only sending the head shows which nodes answer now. */
static int check_base(struct commit *commit, const struct quorum_view *view)
{
    bool readable;
    int rc = log_is_readable(commit->publisher->shared->meta, commit->publisher->cluster,
                             &commit->head, view, &readable, commit->err);

    if (rc == 0 && !readable)
        return error_set(commit->err, -ENOLINK, "the nodes that answer lack the earlier commits");
    return rc;
}

struct outdated_logs {
    const struct head *head;
    struct buffer ids;
};

static int note_if_outdated(void *context, const struct meta_object *object)
{
    struct outdated_logs *logs = context;

    if (head_find(logs->head, &object->name) == logs->head->count)
        buffer_put_u64(&logs->ids, object->id);
    return 0;
}

/* They become garbage of the present era, so they outlast every head that names them. */
static int drop_other_logs(struct meta *meta, const struct head *head)
{
    struct outdated_logs logs = { .head = head };
    int rc = meta_objects_of_log(meta, note_if_outdated, &logs);

    for (size_t at = 0; rc == 0 && at < logs.ids.size; at += sizeof(uint64_t))
        rc = meta_object_drop(meta, load_le64(logs.ids.data + at));
    buffer_free(&logs.ids);
    return rc;
}

/* Needs no flush: after a crash, the same changes go out again on top of the former head. */
static int note_published(struct commit *commit)
{
    struct publisher *publisher = commit->publisher;
    struct meta *meta = publisher->shared->meta;
    int rc = fence_note_published(publisher->fence, commit->dump, &commit->head, &commit->roster,
                                  commit->durable, commit->err);

    mutex_lock(&publisher->mutex);
    if (commit->checkpoint)
        publisher->log_lost = false;
    mutex_unlock(&publisher->mutex);
    return rc < 0 ? rc : meta_explain(meta, drop_other_logs(meta, &commit->head), commit->err);
}

static int publish(struct commit *commit)
{
    struct publisher *publisher = commit->publisher;
    struct quorum_view view;
    int rc = complete_head(commit);

    if (rc < 0)
        return rc;
    rc = check_before_sending(commit, &view);
    if (rc == 0)
        rc = send_head(commit, &view);
    if (rc == 0 && !commit->checkpoint)
        rc = check_base(commit, &view);
    if (rc == 0)
        rc = note_published(commit);
    if (rc == 0) {
        settle_note_commit(publisher);
        heads_spread(publisher, &view);
        heads_prune(publisher, &view, COMMIT_PRUNE_SLACK);
    }
    quorum_close(&view);
    return rc;
}

/* Before anything is sealed: attempts that are bound to fail must not leave an object each. */
static int prepare(struct commit *commit)
{
    const struct cancel *cancel = job_cancel(commit->job);
    int rc = fence_known_stale(commit->publisher->fence, commit->err);

    if (rc == 0)
        rc = upload_check_nodes(commit->publisher->staging, CLASS_LOG, commit->err);
    return rc < 0 ? rc : fence_claim(commit->publisher->fence, cancel, commit->err);
}

int commit_run(struct publisher *publisher, enum commit_kind kind, struct job *job,
               struct error *err)
{
    bool checkpoint = kind != COMMIT_DELTA;
    struct commit commit = { publisher, job, err, .checkpoint = checkpoint };
    const char *work = checkpoint ? "checkpoint" : "commit";
    int rc = prepare(&commit);

    if (rc < 0)
        return rc;
    staging_recheck(publisher->staging, job_cancel(job));
    rc = staging_begin_dump(publisher->staging, &commit.dump, job, err);
    if (rc < 0)
        return rc;
    trace_begin(work, 0);
    if (!checkpoint)
        commit.head = head_copy(fence_head(publisher->fence));
    rc = write_log(&commit);
    if (rc == 0 && kind == COMMIT_OPTIONAL_CHECKPOINT &&
        log_should_stay(publisher->shared->meta, publisher->cluster, fence_head(publisher->fence),
                        &commit.head))
        rc = error_set(err, -ECANCELED, "the checkpoint is less safe than the log");
    if (rc == 0)
        rc = publish(&commit);
    if (rc < 0 && !commit.sent)
        drop_other_logs(publisher->shared->meta, fence_head(publisher->fence));
    meta_dump_free(commit.dump);
    staging_end_dump(publisher->staging);
    spool_close(commit.spool);
    head_free(&commit.head);
    buffer_free(&commit.roster);
    if (rc == 0)
        event_post(&publisher->shared->events, EVENT_COMMITTED);
    return trace_end(work, 0, rc);
}

#include "admin/fsck/check.h"

#include <inttypes.h>
#include <openssl/crypto.h>

#include "admin/fsck/objects.h"
#include "admin/fsck/paths.h"
#include "admin/status/status.h"
#include "admin/subtree.h"
#include "cluster/cluster.h"
#include "cluster/fence/fence.h"
#include "repair/gc/collector.h"
#include "repair/repair_all.h"
#include "staging/staging.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/trace.h"
#include "util/units.h"
#include "volume/files/files.h"
#include "volume/parts.h"

static void found_in_database(void *context, const char *message, bool mended)
{
    checker_report(context, mended ? MENDED : DAMAGE, "database", "%s", message);
}

static void found_in_staging(void *context, const struct meta_object *object,
                             const struct error *why)
{
    struct checker *checker = context;
    bool only_copy = object->state != OBJECT_STORED && object->live_bytes > 0;

    checker_report(checker, only_copy ? DAMAGE : NOTICE, "staging",
                   "the staged copy of object %" PRIu64 " %s: %s", object->id,
                   why->code == -EBADMSG ? "is damaged" : "cannot be read", why->message);
    if (only_copy)
        number_set_add(&checker->broken, object->id);
    if (only_copy && why->code == -EBADMSG)
        number_set_add(&checker->corrupt, object->id);
}

/* Mending changes the tree, so a volume that refuses changes is only checked. */
static int check_database(struct checker *checker, struct error *err)
{
    struct error refusal;
    bool mend = checker->mend && files_check_writable(checker->files, &refusal) == 0;
    int rc;

    job_progress(checker->job, "checking the database", 0, 1);
    rc = meta_check(checker->meta, mend, found_in_database, checker, err);
    if (checker->mend && !mend && checker->counts[DAMAGE] > 0)
        checker_report(checker, NOTICE, "database", "nothing was mended: %s", refusal.message);
    if (checker->counts[MENDED] > 0) {
        /* That is the only name that mending makes. */
        files_invalidate(checker->files, META_ROOT, "lost+found");
        files_invalidate(checker->files, 0, NULL);
    }
    return rc;
}

static void report_node(struct checker *checker, const struct peer *peer)
{
    static const char *const troubles[] = {
        [TROUBLE_NONE] = "is missing",
        [TROUBLE_SILENT] = "does not answer",
        [TROUBLE_SLOW] = "is too slow to use",
        [TROUBLE_REFUSING] = "answers with errors",
        [TROUBLE_BLANK] = "is blank",
        [TROUBLE_FOREIGN] = "has a label that is not its own",
    };
    const struct finding finding = { .severity = NOTICE, .kind = "node", .node = peer->location };

    checker_report_node(checker, &finding, "node %s %s%s%s", peer->location,
                        troubles[peer->trouble], peer->reason[0] ? ": " : "", peer->reason);
}

static void report_losses(struct checker *checker, const struct peer *peer)
{
    const struct finding finding = { .severity = NOTICE,
                                     .kind = "missing",
                                     .node = peer->location };

    checker_report_node(checker, &finding,
                        "node %s has lost %" PRIu64 " fragment%s: absent, or of the wrong size",
                        peer->location, peer->newly_lost, plural(peer->newly_lost));
}

static void report_refusal(struct checker *checker, const struct peer *peer)
{
    bool reading = peer->read_refusal != REFUSAL_NONE;
    const struct finding finding = {
        .severity = NOTICE,
        .kind = "refusal",
        .node = peer->location,
        .cause = refusal_name(reading ? peer->read_refusal : peer->write_refusal),
    };

    checker_report_node(checker, &finding, "node %s refuses %s: %s", peer->location,
                        reading ? "to serve fragments" : "writes", peer->reason);
}

/* After the reading, which is what brings most refusals to light. */
static void check_refusals(struct checker *checker)
{
    struct peer *peers;
    size_t count;

    cluster_retry_refused(checker->cluster, job_cancel(checker->job));
    peers = cluster_peers(checker->cluster, &count);
    for (const struct peer *peer = peers; peer < peers + count; peer++)
        if (peer->needed &&
            (peer->read_refusal != REFUSAL_NONE || peer->write_refusal != REFUSAL_NONE))
            report_refusal(checker, peer);
    free(peers);
}

static int check_nodes(struct checker *checker, struct error *err)
{
    struct survey survey;
    struct peer *peers;
    size_t count;
    int rc = cluster_survey(checker->cluster, true, false, &survey, checker->job, err);

    if (rc < 0)
        return rc;
    peers = cluster_peers(checker->cluster, &count);
    for (size_t i = 0; i < count; i++) {
        if (peers[i].condition != CONDITION_UP && peers[i].role != ROLE_RETIRED)
            report_node(checker, &peers[i]);
        else if (peers[i].newly_lost > 0)
            report_losses(checker, &peers[i]);
    }
    free(peers);
    if (survey.failed > 0)
        checker_report(checker, NOTICE, "listing", "%u node%s could not be listed", survey.failed,
                       plural(survey.failed));
    /* Only the writer can tell an orphan from an upload, and only while it knows that it is one. */
    if (checker->shared->follower ||
        fence_check(checker->fence, job_cancel(checker->job), NULL) < 0)
        return 0;
    checker->orphans = survey.found.orphans;
    if (checker->orphans > 0)
        checker_report(checker, NOTICE, "orphans", "%" PRIu64 " orphaned fragment%s, %s",
                       checker->orphans, plural(checker->orphans),
                       fence_keeps_rollback(checker->fence)
                           ? "kept for the commits that a rollback passed over"
                           : "which 'liquidctl gc TARGET' deletes");
    return 0;
}

static int check_all(struct checker *checker, struct error *err)
{
    int rc = check_database(checker, err);

    if (rc == 0)
        rc = staging_check(checker->staging, found_in_staging, checker, checker->job, err);
    if (rc == 0 && !checker->local)
        rc = check_nodes(checker, err);
    if (rc == 0 && !checker->local)
        rc = check_objects(checker, err);
    if (rc == 0)
        rc = check_paths(checker, err);
    if (rc == 0 && !checker->local)
        check_refusals(checker);
    return rc;
}

static int count_one(void *context, const struct meta_object *object)
{
    (void)object;
    ++*(uint64_t *)context;
    return 0;
}

/* Once no object has a corrupt fragment on record, those that were found have been rewritten. */
static void credit_rewritten_fragments(struct checker *checker)
{
    uint64_t corrupt = 0;

    if (meta_objects_corrupt(checker->meta, count_one, &corrupt) < 0 || corrupt > 0)
        return;
    for (size_t i = 0; i < checker->finding_count; i++)
        if (checker->findings[i].fragment)
            checker->findings[i].severity = MENDED;
    checker->counts[DAMAGE] -= checker->bad_fragments;
    checker->counts[MENDED] += checker->bad_fragments;
}

static void mend_nodes(struct checker *checker)
{
    struct collection collection;
    struct staging_status staging;
    struct repair_tally tally;
    struct error err;
    int rc;

    staging_status(checker->staging, &staging);
    rc = repair_all(checker->repairer, checker->collector, &tally, checker->job, &err);
    if (tally.repaired + tally.moved > 0)
        checker_report(checker, MENDED, "repair", "rebuilt %s of %" PRIu64 " object%s",
                       units_size(tally.written_bytes).text, tally.repaired + tally.moved,
                       plural(tally.repaired + tally.moved));
    if (tally.failed > 0)
        checker_report(checker, DAMAGE, "repair", "%s", tally.failure.message);
    credit_rewritten_fragments(checker);
    if (rc == 0 && staging.staged_bytes > 0)
        checker_report(checker, NOTICE, "staging", "uploaded %s from the staging area",
                       units_size(staging.staged_bytes).text);
    if (rc == 0 && checker->orphans > 0 && !fence_keeps_rollback(checker->fence)) {
        rc = collector_run(checker->collector, false, &collection, checker->job, &err);
        if (rc == 0)
            checker_report(checker, MENDED, "orphans", "deleted the orphaned fragments");
    }
    if (rc < 0)
        checker_report(checker, DAMAGE, "repair", "%s", err.message);
}

static int find_root(struct checker *checker, const char *path_hex, struct error *err)
{
    size_t capacity = strlen(path_hex) + 1, length = 0;
    char *path = xcalloc(capacity, 1);
    int rc;

    if (path_hex[0] && !OPENSSL_hexstr2buf_ex((uint8_t *)path, capacity - 1, &length, path_hex, 0))
        rc = error_set(err, -EINVAL, "the request's path is not hexadecimal");
    else
        rc = subtree_resolve(checker->meta, path, &checker->root, err);
    free(path);
    return rc;
}

/* A subtree is judged by its own files, and a local check by what it could see. */
static void conclude(struct checker *checker, const struct volume_status *status, json_t *reply)
{
    bool sound = checker->counts[DAMAGE] == 0 && checker->damaged_paths.size == 0;

    if (!checker->local && (checker->root == META_ROOT || status->health != HEALTH_DATA_LOST))
        sound &= status->health == HEALTH_OK;
    if (checker->local || !status_proves_losses(status))
        checker->lost_paths.size = 0;
    status_to_json(status, json_put_object(reply, "status"));
    json_put_text(reply, "health", health_names[status->health]);
    json_put_text(reply, "result",
                  !sound                        ? "damaged"
                  : checker->counts[MENDED] > 0 ? "mended"
                                                : "clean");
    json_put_count(reply, "checked_objects", checker->checked_objects);
    json_put_count(reply, "checked_bytes", checker->checked_bytes);
    json_put_count(reply, "orphans", checker->orphans);
    json_put_count(reply, "damage", checker->counts[DAMAGE]);
    json_put_count(reply, "mended", checker->counts[MENDED]);
}

static int run(struct volume *volume, bool mend, const json_t *request, json_t *reply,
               struct job *job, struct error *err)
{
    struct checker checker = {
        .shared = &volume->shared,
        .meta = volume->shared.meta,
        .cluster = volume->cluster,
        .fence = volume->fence,
        .staging = volume->staging,
        .repairer = volume->repairer,
        .collector = volume->collector,
        .files = volume->files,
        .job = job,
        .mend = mend,
        .deep = json_flag_at(request, "deep"),
        .local = json_flag_at(request, "local"),
    };
    struct volume_status status = { 0 };
    int rc = find_root(&checker, json_text_at(request, "path_hex"), err);

    if (rc == 0)
        rc = volume_flush(volume, err);
    if (rc == 0)
        rc = check_all(&checker, err);
    if (rc == 0 && mend && !checker.local)
        mend_nodes(&checker);
    if (cancelled(job_cancel(job)))
        rc = error_set(err, -EINTR, "the check was interrupted");
    if (rc == 0)
        rc = status_take(volume, &status, err);
    if (rc == 0)
        conclude(&checker, &status, reply);
    checker_to_json(&checker, reply);
    status_free(&status);
    checker_free(&checker);
    return rc;
}

int check_volume(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err)
{
    return run(volume, false, request, reply, job, err);
}

int mend_volume(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                struct error *err)
{
    trace_begin("mending", 0);
    return trace_end("mending", 0, run(volume, true, request, reply, job, err));
}

#include "admin/fsck/check.h"

#include <inttypes.h>
#include <openssl/crypto.h>
#include <stdarg.h>

#include "admin/fsck/checker.h"
#include "admin/status/status.h"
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

#define FINDINGS_MAX 10000

static const char *const severity_names[] = { "notice", "damage", "mended" };

json_t *inspection_add(struct inspection *inspection, enum severity severity, const char *kind,
                       const char *format, ...)
{
    char message[2 * ERROR_MESSAGE_BYTES];
    json_t *finding;
    va_list args;

    if (++inspection->counts[severity] > FINDINGS_MAX)
        return NULL;
    va_start(args, format);
    text_vformat(message, sizeof(message), format, args);
    va_end(args);
    finding = json_object();
    json_put_text(finding, "severity", severity_names[severity]);
    json_put_text(finding, "kind", kind);
    json_put_text(finding, "message", message);
    json_array_append_new(inspection->findings, finding);
    return finding;
}

static void found_in_database(void *context, const char *message, bool mended)
{
    inspection_add(context, mended ? MENDED : DAMAGE, "database", "%s", message);
}

static void found_in_staging(void *context, const struct meta_object *object,
                             const struct error *why)
{
    struct inspection *inspection = context;
    bool only_copy = object->state != OBJECT_STORED && object->live_bytes > 0;

    inspection_add(inspection, only_copy ? DAMAGE : NOTICE, "staging",
                   "the staged copy of object %" PRIu64 " %s: %s", object->id,
                   why->code == -EBADMSG ? "is damaged" : "cannot be read", why->message);
    if (only_copy)
        number_set_add(&inspection->broken, object->id);
    if (only_copy && why->code == -EBADMSG)
        number_set_add(&inspection->corrupt, object->id);
}

static int inspect_local(struct inspection *inspection, struct error *err)
{
    struct volume *volume = inspection->volume;
    int rc = volume_flush(volume, err);

    job_progress(inspection->job, "checking the database", 0, 1);
    if (rc == 0)
        rc = meta_check(volume->shared.meta, inspection->mend, found_in_database, inspection, err);
    return rc < 0
               ? rc
               : staging_check(volume->staging, found_in_staging, inspection, inspection->job, err);
}

static void report_node(struct inspection *inspection, const struct peer *peer)
{
    static const char *const troubles[] = {
        [TROUBLE_NONE] = "is missing",
        [TROUBLE_SILENT] = "does not answer",
        [TROUBLE_SLOW] = "is too slow to use",
        [TROUBLE_REFUSING] = "answers with errors",
        [TROUBLE_BLANK] = "is blank",
        [TROUBLE_FOREIGN] = "has a label that is not its own",
    };
    json_t *finding =
        inspection_add(inspection, NOTICE, "node", "node %s %s%s%s", peer->location,
                       troubles[peer->trouble], peer->reason[0] ? ": " : "", peer->reason);

    json_put_text(finding, "node", peer->location);
}

static void report_losses(struct inspection *inspection, const struct peer *peer)
{
    json_t *finding =
        inspection_add(inspection, NOTICE, "missing",
                       "node %s has lost %" PRIu64 " fragment%s: absent, or of the wrong size",
                       peer->location, peer->newly_lost, plural(peer->newly_lost));

    json_put_text(finding, "node", peer->location);
}

static void report_refusal(struct inspection *inspection, const struct peer *peer)
{
    bool reading = peer->read_refusal != REFUSAL_NONE;
    json_t *finding =
        inspection_add(inspection, NOTICE, "refusal", "node %s refuses %s: %s", peer->location,
                       reading ? "to serve fragments" : "writes", peer->reason);

    json_put_text(finding, "node", peer->location);
    json_put_text(finding, "cause",
                  refusal_name(reading ? peer->read_refusal : peer->write_refusal));
}

/* After the reading, which is what brings most refusals to light. */
static void inspect_refusals(struct inspection *inspection)
{
    struct peer *peers;
    size_t count;

    cluster_retry_refused(inspection->volume->cluster, job_cancel(inspection->job));
    peers = cluster_peers(inspection->volume->cluster, &count);
    for (const struct peer *peer = peers; peer < peers + count; peer++)
        if (peer->needed &&
            (peer->read_refusal != REFUSAL_NONE || peer->write_refusal != REFUSAL_NONE))
            report_refusal(inspection, peer);
    free(peers);
}

static int inspect_nodes(struct inspection *inspection, struct error *err)
{
    struct volume *volume = inspection->volume;
    struct survey survey;
    struct peer *peers;
    size_t count;
    int rc = cluster_survey(volume->cluster, true, false, &survey, inspection->job, err);

    if (rc < 0)
        return rc;
    peers = cluster_peers(volume->cluster, &count);
    for (size_t i = 0; i < count; i++) {
        if (peers[i].condition != CONDITION_UP && peers[i].role != ROLE_RETIRED)
            report_node(inspection, &peers[i]);
        else if (peers[i].newly_lost > 0)
            report_losses(inspection, &peers[i]);
    }
    free(peers);
    if (survey.failed > 0)
        inspection_add(inspection, NOTICE, "listing", "%u node%s could not be listed",
                       survey.failed, plural(survey.failed));
    /* Only the writer can tell an orphan from an upload, and only while it knows that it is one. */
    if (volume->shared.follower ||
        fence_check(volume->fence, job_cancel(inspection->job), NULL) < 0)
        return 0;
    inspection->orphans = survey.found.orphans;
    if (inspection->orphans > 0)
        inspection_add(inspection, NOTICE, "orphans", "%" PRIu64 " orphaned fragment%s, %s",
                       inspection->orphans, plural(inspection->orphans),
                       fence_keeps_rollback(volume->fence)
                           ? "kept for the commits that a rollback passed over"
                           : "which 'liquidctl gc' deletes");
    return 0;
}

static int inspect(struct inspection *inspection, struct error *err)
{
    int rc = inspect_local(inspection, err);

    if (rc == 0 && !inspection->local)
        rc = inspect_nodes(inspection, err);
    if (rc == 0 && !inspection->local)
        rc = inspect_objects(inspection, err);
    if (rc == 0)
        rc = inspect_paths(inspection, err);
    if (rc == 0 && !inspection->local)
        inspect_refusals(inspection);
    return rc;
}

static int count_one(void *context, const struct meta_object *object)
{
    (void)object;
    ++*(uint64_t *)context;
    return 0;
}

/* Once no object has a corrupt fragment on record, those that were found have been rewritten. */
static void credit_rewritten_fragments(struct inspection *inspection)
{
    uint64_t corrupt = 0;
    json_t *finding;
    size_t index;

    if (meta_objects_corrupt(inspection->volume->shared.meta, count_one, &corrupt) < 0 ||
        corrupt > 0)
        return;
    json_array_foreach (inspection->findings, index, finding)
        if (strcmp(json_text_at(finding, "kind"), "fragment") == 0)
            json_put_text(finding, "severity", severity_names[MENDED]);
    inspection->counts[DAMAGE] -= inspection->bad_fragments;
    inspection->counts[MENDED] += inspection->bad_fragments;
}

static void mend_nodes(struct inspection *inspection)
{
    struct volume *volume = inspection->volume;
    struct collection collection;
    struct staging_status staging;
    struct repair_tally tally;
    struct error err;
    int rc;

    staging_status(volume->staging, &staging);
    rc = repair_all(volume->repairer, volume->collector, &tally, inspection->job, &err);
    if (tally.repaired + tally.moved > 0)
        inspection_add(inspection, MENDED, "repair", "rebuilt %s of %" PRIu64 " object%s",
                       units_size(tally.written_bytes).text, tally.repaired + tally.moved,
                       plural(tally.repaired + tally.moved));
    if (tally.failed > 0)
        inspection_add(inspection, DAMAGE, "repair", "%s", tally.failure.message);
    credit_rewritten_fragments(inspection);
    if (rc == 0 && staging.staged_bytes > 0)
        inspection_add(inspection, NOTICE, "staging", "uploaded %s from the staging area",
                       units_size(staging.staged_bytes).text);
    if (rc == 0 && inspection->orphans > 0 && !fence_keeps_rollback(volume->fence)) {
        rc = collector_run(volume->collector, false, &collection, inspection->job, &err);
        if (rc == 0)
            inspection_add(inspection, MENDED, "orphans", "deleted the orphaned fragments");
    }
    if (rc < 0)
        inspection_add(inspection, DAMAGE, "repair", "%s", err.message);
}

static int find_root(struct inspection *inspection, const char *path_hex, struct error *err)
{
    size_t capacity = strlen(path_hex) + 1, length = 0;
    char *path = xcalloc(capacity, 1);
    int rc;

    if (path_hex[0] && !OPENSSL_hexstr2buf_ex((uint8_t *)path, capacity - 1, &length, path_hex, 0))
        rc = error_set(err, -EINVAL, "the request's path is not hexadecimal");
    else
        rc = subtree_resolve(inspection->volume->shared.meta, path, &inspection->root, err);
    free(path);
    return rc;
}

/* A subtree is judged by its own files, and a local check by what it could see. */
static int conclude(struct inspection *inspection, json_t *reply, struct error *err)
{
    struct volume_status status;
    int rc = status_take(inspection->volume, &status, err);
    bool sound = inspection->counts[DAMAGE] == 0 && json_array_size(inspection->damaged_paths) == 0;

    if (!inspection->local && (inspection->root == META_ROOT || status.health != HEALTH_DATA_LOST))
        sound &= status.health == HEALTH_OK;
    if (inspection->local || !status_proves_losses(&status))
        json_array_clear(inspection->lost_paths);
    status_to_json(&status, json_put_object(reply, "status"));
    json_put_text(reply, "health", health_names[status.health]);
    json_put_text(reply, "result",
                  !sound                           ? "damaged"
                  : inspection->counts[MENDED] > 0 ? "mended"
                                                   : "clean");
    json_put_count(reply, "checked_objects", inspection->checked_objects);
    json_put_count(reply, "checked_bytes", inspection->checked_bytes);
    json_put_count(reply, "orphans", inspection->orphans);
    json_put_count(reply, "damage", inspection->counts[DAMAGE]);
    json_put_count(reply, "mended", inspection->counts[MENDED]);
    status_free(&status);
    return rc;
}

static int run(struct inspection *inspection, const json_t *request, json_t *reply,
               struct error *err)
{
    int rc = find_root(inspection, json_text_at(request, "path_hex"), err);

    inspection->deep = json_flag_at(request, "deep");
    inspection->local = json_flag_at(request, "local");
    inspection->findings = json_put_array(reply, "findings");
    inspection->damaged_paths = json_put_array(reply, "damaged_paths");
    inspection->lost_paths = json_put_array(reply, "lost_paths");
    if (rc == 0)
        rc = inspect(inspection, err);
    if (inspection->counts[MENDED] > 0) {
        files_invalidate(inspection->volume->files, META_ROOT, "lost+found");
        files_invalidate(inspection->volume->files, 0, NULL);
    }
    if (rc == 0 && inspection->mend && !inspection->local)
        mend_nodes(inspection);
    if (cancelled(job_cancel(inspection->job)))
        rc = error_set(err, -EINTR, "the check was interrupted");
    if (rc == 0)
        rc = conclude(inspection, reply, err);
    number_set_free(&inspection->broken);
    number_set_free(&inspection->corrupt);
    return rc;
}

int check_volume(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err)
{
    return run(&(struct inspection){ .volume = volume, .job = job }, request, reply, err);
}

int mend_volume(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                struct error *err)
{
    struct inspection inspection = { .volume = volume, .job = job, .mend = true };

    trace_begin("mending", 0);
    return trace_end("mending", 0, run(&inspection, request, reply, err));
}

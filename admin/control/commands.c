#include "admin/control/commands.h"

#include <inttypes.h>

#include "admin/alerts/monitor.h"
#include "admin/alerts/requests.h"
#include "admin/dedup/command.h"
#include "admin/fsck/check.h"
#include "admin/nodes/clear.h"
#include "admin/nodes/nodes.h"
#include "admin/page/page.h"
#include "admin/page/server.h"
#include "admin/quotas.h"
#include "admin/snapshots.h"
#include "admin/status/status.h"
#include "backend/keyfile.h"
#include "cluster/cluster.h"
#include "cluster/fence/fence.h"
#include "cluster/relabel.h"
#include "commit/follower.h"
#include "commit/publisher.h"
#include "repair/gc/collector.h"
#include "repair/repair_all.h"
#include "repair/scrub_all.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/suggest.h"
#include "util/text.h"
#include "util/units.h"
#include "volume/config.h"
#include "volume/files/files.h"
#include "volume/parts.h"
#include "volume/recover.h"
#include "volume/rekey.h"
#include "volume/republish.h"
#include "volume/snapshots.h"

typedef int command_fn(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                       struct error *err);

static void reply_with(json_t *reply, struct buffer *text)
{
    if (text->size > 0)
        json_object_set_new(reply, "text", json_lines((const char *)text->data));
    buffer_free(text);
}

/* Refuses if another VOLUME, or a newer program, has taken over. Too few nodes to be sure is no
 * reason to refuse a command that may bring them back. */
static int check_not_superseded(struct volume *volume, struct job *job, struct error *err)
{
    int rc = fence_check(volume->fence, job_cancel(job), err);

    return rc == -ESTALE || rc == -EPROTONOSUPPORT ? rc : 0;
}

/* A daemon's threads keep the rest current; without them it is found out here. */
static int look_at_nodes(struct volume *volume, struct job *job, struct error *err)
{
    struct survey survey;

    if (volume->shared.started)
        cluster_probe(volume->cluster, job_cancel(job));
    else if (cluster_survey(volume->cluster, false, false, &survey, job, err) < 0)
        return error_code(err->code);
    publisher_examine(volume->publisher, job_cancel(job));
    return 0;
}

static int run_status(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                      struct error *err)
{
    struct volume_status status;
    int rc = status_take(volume, &status, err);

    (void)request, (void)job;
    if (rc == 0)
        status_to_json(&status, reply);
    status_free(&status);
    return rc;
}

static int run_page(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                    struct error *err)
{
    struct buffer text = { 0 };

    (void)request, (void)job, (void)err;
    page_write(volume, PAGE_PRINTED, &text);
    reply_with(reply, &text);
    return 0;
}

static int run_metrics(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                       struct error *err)
{
    struct volume_status status;
    struct buffer text = { 0 };
    int rc = status_take(volume, &status, err);

    (void)request, (void)job;
    if (rc == 0)
        status_metrics(&status, &text);
    reply_with(reply, &text);
    status_free(&status);
    return rc;
}

static int run_info(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                    struct error *err)
{
    return status_info(volume->shared.meta, volume->cluster, json_count_at(request, "inode"), reply,
                       job_cancel(job), err);
}

static int run_get(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                   struct error *err)
{
    const char *key;

    (void)request, (void)job, (void)err;
    for (size_t i = 0; (key = settings_key(i)); i++) {
        char *value = settings_get(&volume->shared.settings, key);

        json_put_text(reply, key, value);
        free(value);
    }
    return 0;
}

static int run_set(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                   struct error *err)
{
    const json_t *list = json_object_get(request, "settings");
    size_t count = json_array_size(list);
    const char **assignments = xcalloc(count, sizeof(*assignments));
    int rc = 0;

    (void)reply, (void)job;
    for (size_t i = 0; rc == 0 && i < count; i++) {
        const char *assignment = json_string_value(json_array_get(list, i));

        assignments[i] = assignment ? assignment : "";
        rc = monitor_check_setting(volume->shared.dir, assignments[i], err);
        if (rc == 0)
            rc = page_server_check_setting(&volume->shared.settings, assignments[i], err);
    }
    if (rc == 0)
        rc = volume_set(volume, assignments, count, err);
    free(assignments);
    return rc < 0 ? rc : repairer_reschedule(volume->repairer, err);
}

static int sync_follower(struct volume *volume, const struct cancel *cancel, struct error *err)
{
    int rc = follower_update(volume->follower, cancel, err);

    return rc < 0 ? rc : files_await_client(volume->files, cancel, err);
}

static int run_sync(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                    struct error *err)
{
    bool unmounting = json_flag_at(request, "unmounting");
    int rc;

    (void)reply;
    if (volume->shared.follower)
        return unmounting ? 0 : sync_follower(volume, job_cancel(job), err);
    rc = publisher_confirm(volume->publisher, unmounting, job, err);
    if (rc == 0 && config_key_file_state(volume->config) == KEY_FILE_WRONG)
        return error_set(
            err, -EKEYREJECTED,
            "the key file has changed, and no longer opens the volume; put the former one back, or "
            "run 'liquidctl rekey TARGET FILE' while it is still mounted");
    return rc < 0 || unmounting ? rc : relabel_confirm(volume->cluster, job_cancel(job), err);
}

static int run_republish(struct volume *volume, const json_t *request, json_t *reply,
                         struct job *job, struct error *err)
{
    struct buffer text = { 0 };
    int rc = volume_republish(volume, json_flag_at(request, "force"), &text, job, err);

    reply_with(reply, &text);
    return rc;
}

static void tell_tally(const struct repair_tally *tally, struct buffer *text)
{
    if (tally->repaired + tally->moved == 0) {
        buffer_printf(text, "Nothing was repaired.\n");
        return;
    }
    buffer_printf(text, "Repaired %" PRIu64 " object%s", tally->repaired, plural(tally->repaired));
    if (tally->moved > 0)
        buffer_printf(text, " and moved %" PRIu64, tally->moved);
    buffer_printf(text, ": read %s, wrote %s.\n", units_size(tally->read_bytes).text,
                  units_size(tally->written_bytes).text);
}

static int check_repaired(const struct volume_status *status, const struct repair_tally *tally,
                          struct buffer *text, struct error *err)
{
    uint64_t degraded = status->objects.degraded;

    if (status->health != HEALTH_OK)
        return error_set(err, -EIO, "%s %s", status->summary, status->action);
    if (tally->failed > 0)
        return error_set(err, -EIO, "%" PRIu64 " object%s left as before; %s", tally->failed,
                         plural(tally->failed), tally->failure.message);
    if (degraded > 0)
        buffer_printf(text, "Fragments of %" PRIu64 " object%s have no node to go to. %s\n",
                      degraded, plural(degraded), status->action);
    return 0;
}

static int run_repair(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                      struct error *err)
{
    struct volume_status status = { 0 };
    struct buffer text = { 0 };
    struct repair_tally tally;
    int rc = repair_all(volume->repairer, volume->collector, &tally, job, err);

    (void)request;
    tell_tally(&tally, &text);
    if (rc == 0)
        rc = status_take(volume, &status, err);
    if (rc == 0)
        rc = check_repaired(&status, &tally, &text, err);
    reply_with(reply, &text);
    status_free(&status);
    return rc;
}

static int run_scrub(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                     struct error *err)
{
    struct buffer text = { 0 };
    struct scrub_findings found;
    struct repair_tally tally;
    int rc = check_not_superseded(volume, job, err);

    (void)request;
    if (rc == 0)
        rc = scrub_all(volume->repairer, &found, &tally, job, err);
    if (rc < 0)
        return rc;
    buffer_printf(&text, "The scrub ");
    scrub_findings_describe(&found, &text);
    buffer_printf(&text, ".\n");
    if (found.bad_fragments > 0)
        tell_tally(&tally, &text);
    reply_with(reply, &text);
    if (found.unreadable_objects + found.unverified_objects > 0)
        return error_set(err, -EIO, "not all data is known to be sound; status says what to do");
    return tally.failed > 0 ? error_set(err, -EIO, "%s", tally.failure.message) : 0;
}

static int run_alert_ack(struct volume *volume, const json_t *request, json_t *reply,
                         struct job *job, struct error *err)
{
    int rc = look_at_nodes(volume, job, err);

    return rc < 0 ? rc : request_alert_ack(volume, request, reply, job, err);
}

static int run_gc(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                  struct error *err)
{
    struct collection done = { 0 };
    struct buffer text = { 0 };
    bool release = json_flag_at(request, "release"), force = json_flag_at(request, "force");
    int rc = release && !force ? recover_check_release(volume, job, err) : 0;
    char reason[ERROR_MESSAGE_BYTES];

    if (rc == 0)
        rc = snapshots_prune(volume->snapshots, job, err);
    if (rc == 0)
        rc = collector_run(volume->collector, release, &done, job, err);
    if (rc == 0)
        rc = cluster_tidy(volume->cluster, err);
    if (rc < 0)
        return rc;
    buffer_printf(&text, "Compacted %" PRIu64 " object%s, deleted %" PRIu64 ", and freed %s.\n",
                  done.compacted_objects, plural(done.compacted_objects), done.deleted_objects,
                  units_size(done.freed_bytes).text);
    collector_reason(volume->collector, reason, sizeof(reason));
    if (reason[0])
        buffer_printf(&text, "More will be freed: %s.\n", reason);
    reply_with(reply, &text);
    return 0;
}

static int run_rekey(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                     struct error *err)
{
    struct buffer text = { 0 };
    int rc = check_not_superseded(volume, job, err);

    keyfile_remember(json_string_value(json_at(request, "secret.passphrase")));
    if (rc == 0)
        rc = volume_rekey(volume, json_text_at(request, "key_file"), &text, job_cancel(job), err);
    keyfile_remember(NULL);
    reply_with(reply, &text);
    return rc;
}

static int run_promote(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                       struct error *err)
{
    struct buffer text = { 0 };
    int rc = recover_promote(volume, &text, job, err);

    (void)request;
    reply_with(reply, &text);
    return rc;
}

enum effect {
    LOOKS,          /* the volume is opened for inspection */
    PROBES,         /* the same, and the nodes are asked first how they are */
    CHANGES_VOLUME, /* a follower may run it too */
    CHANGES_NODES,  /* only the writer may */
    CHANGES_TREE,   /* the writer must be the current one, and publishes the change */
    CHANGES_ROSTER, /* the same, and what follows from the nodes is worked out again */
};

static const struct control_command {
    const char *name;
    command_fn *run;
    enum effect effect;
} commands[] = {
    { "status", run_status, PROBES },
    { "page", run_page, PROBES },
    { "metrics", run_metrics, PROBES },
    { "info", run_info, PROBES },
    { "alert list", request_alert_list, PROBES },
    { "dedup --dry-run", dedup_command, PROBES },
    { "get", run_get, LOOKS },
    { "events", request_events, LOOKS },
    { "check", check_volume, LOOKS },
    { "node list", nodes_list, LOOKS },
    { "quota list", quota_list_command, LOOKS },
    { "snapshot list", snapshot_command_list, LOOKS },
    { "snapshot delete --dry-run", snapshot_command_dry_run, LOOKS },
    { "set", run_set, CHANGES_VOLUME },
    { "sync", run_sync, CHANGES_VOLUME },
    { "rekey", run_rekey, CHANGES_VOLUME },
    { "promote", run_promote, CHANGES_VOLUME },
    { "alert test", request_alert_test, CHANGES_VOLUME },
    { "alert ack", run_alert_ack, CHANGES_VOLUME },
    { "node clear", nodes_clear, CHANGES_VOLUME },
    { "mend", mend_volume, CHANGES_NODES },
    { "repair", run_repair, CHANGES_NODES },
    { "scrub", run_scrub, CHANGES_NODES },
    { "dedup", dedup_command, CHANGES_NODES },
    { "gc", run_gc, CHANGES_NODES },
    { "republish", run_republish, CHANGES_NODES },
    { "quota set", quota_set_command, CHANGES_TREE },
    { "snapshot create", snapshot_command_create, CHANGES_TREE },
    { "snapshot delete", snapshot_command_delete, CHANGES_TREE },
    { "snapshot restore", snapshot_command_restore, CHANGES_TREE },
    { "node replace", nodes_replace, CHANGES_ROSTER },
    { "node attach", nodes_attach, CHANGES_ROSTER },
    { "node add", nodes_add, CHANGES_ROSTER },
    { "node remove", nodes_remove, CHANGES_ROSTER },
    { "reshape", nodes_reshape, CHANGES_ROSTER },
    { "node replace --dry-run", nodes_replace, CHANGES_NODES },
    { "node add --dry-run", nodes_add, CHANGES_NODES },
    { "node remove --dry-run", nodes_remove, CHANGES_NODES },
    { "reshape --dry-run", nodes_reshape, CHANGES_NODES },
};

static const struct control_command *find(const json_t *request)
{
    for (size_t i = 0; i < ARRAY_COUNT(commands); i++)
        if (strcmp(commands[i].name, json_text_at(request, "command")) == 0)
            return &commands[i];
    return NULL;
}

enum volume_access commands_access(const json_t *request)
{
    const struct control_command *command = find(request);

    return command && command->effect >= CHANGES_VOLUME ? VOLUME_WRITE : VOLUME_INSPECT;
}

static int take_in_roster(struct volume *volume, struct error *err)
{
    int rc = volume_refresh_settings(volume, err);

    if (rc == 0)
        rc = repairer_reschedule(volume->repairer, err);
    return rc < 0 ? rc : volume_flush(volume, err);
}

/* The change stands even if the nodes cannot take it yet, as when too many are down. */
static int publish(struct volume *volume, json_t *reply, struct job *job, struct error *err)
{
    struct buffer text = { 0 };

    if (publisher_sync(volume->publisher, job, err) == 0)
        return 0;
    buffer_printf(&text, "%sThe nodes will learn of this with the next commit: %s.\n",
                  json_text_at(reply, "text"), err->message);
    reply_with(reply, &text);
    return 0;
}

/* Syncs would crowd out the rest, and a scrub tells what it has found instead. */
static bool is_event(const struct control_command *command, const json_t *request)
{
    return command->effect >= CHANGES_VOLUME && command->run != run_sync &&
           command->run != run_scrub && !json_flag_at(request, "dry-run");
}

static void complete_suggestions(json_t *reply)
{
    char *text = suggest_complete(json_text_at(reply, "text"));

    if (strcmp(text, json_text_at(reply, "text")) != 0)
        json_object_set_new(reply, "text", json_lines(text));
    free(text);
}

int commands_run(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                 struct error *err)
{
    const struct control_command *command = find(request);
    int rc = 0;

    if (!command)
        return error_set(err, -ENOSYS,
                         "the daemon does not know '%s'; mount again after an upgrade",
                         json_text_at(request, "command"));
    if (command->effect >= CHANGES_NODES && volume->shared.follower)
        return error_set(err, -EROFS, "%s is a follower; run this on the writer",
                         volume->shared.dir);
    if (command->effect == PROBES)
        rc = look_at_nodes(volume, job, err);
    else if (command->effect >= CHANGES_TREE)
        rc = check_not_superseded(volume, job, err);
    if (rc == 0)
        rc = command->run(volume, request, reply, job, err);
    if (rc == 0 && is_event(command, request))
        request_record(volume, request);
    if (rc == 0 && command->effect == CHANGES_ROSTER)
        rc = take_in_roster(volume, err);
    if (rc == 0 && command->effect >= CHANGES_TREE)
        rc = publish(volume, reply, job, err);
    /* Those show a status, which names the volume itself, and may be HTML. */
    if (command->effect != PROBES)
        complete_suggestions(reply);
    return rc;
}

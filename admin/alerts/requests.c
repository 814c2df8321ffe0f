#include "admin/alerts/requests.h"

#include <inttypes.h>

#include "admin/alerts/variables.h"
#include "state/eventlog.h"
#include "util/json.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"
#include "volume/files/files.h"
#include "volume/parts.h"

int request_alert_list(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                       struct error *err)
{
    struct volume_status status;

    (void)request, (void)job;
    status_take(volume, &status, err); /* a failure is an alert */
    status_alerts_to_json(&status, reply);
    status_free(&status);
    return 0;
}

static void compose_test(struct volume *volume, struct buffer *variables)
{
    struct alert_message message = { .id = "test", .level = "warning", .change = "test" };
    struct volume_status status;
    struct error ignored;

    status_take(volume, &status, &ignored);
    buffer_printf(&message.summary, "This is a test of the alerts of %s.", status.target);
    buffer_printf(&message.action, "None needed.");
    buffer_printf(&message.changes, "%s=%s", message.id, message.level);
    variables_of_status(&status, variables);
    variables_of_message(&message, variables);
    alert_message_free(&message);
    status_free(&status);
}

int request_alert_test(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                       struct error *err)
{
    struct shared_state *shared = &volume->shared;
    struct buffer variables = { 0 };
    int rc;

    (void)request;
    if (!settings_is_given(&shared->settings, hook_keys[HOOK_ALERT]))
        return error_set(err, -ENOENT,
                         "alert_command is not set, so nobody is told of alerts; "
                         "liquidfs-alerts(7) has examples");
    compose_test(volume, &variables);
    rc = hook_run(shared, HOOK_ALERT, &variables, job_cancel(job), err);
    buffer_free(&variables);
    if (rc == 0)
        json_object_set_new(
            reply, "text",
            json_sprintf("alert_command has succeeded. See that its message has reached you.\n%s",
                         shared->started ? ""
                                         : "Real alerts are sent only while it is mounted.\n"));
    return rc;
}

static int refuse_id(const struct alerts *alerts, const char *id, struct error *err)
{
    struct buffer ids = { 0 };
    int rc;

    for (size_t i = 0; i < alerts->count; i++)
        buffer_printf(&ids, "%s%s", i > 0 ? ", " : "", alert_ids[alerts->items[i].kind]);
    rc = error_set(err, -ENOENT, "no alert '%s' stands; %s%s", id,
                   ids.size > 0 ? "these do: " : "there are none",
                   ids.size > 0 ? (const char *)ids.data : "");
    buffer_free(&ids);
    return rc;
}

static int acknowledge(struct volume *volume, const struct alerts *alerts, const char *id,
                       struct error *err)
{
    struct meta *meta = volume->shared.meta;

    for (const struct alert *alert = alerts->items; alert < alerts->items + alerts->count;
         alert++) {
        int rc;

        if (strcasecmp(alert_ids[alert->kind], id) != 0)
            continue;
        rc = meta_check_disk(meta, 0, err);
        if (rc == 0)
            rc = meta_explain(meta, alert_save(meta, alert, ALERT_NOTE_ACKNOWLEDGED, NULL), err);
        return rc < 0 ? rc : volume_flush(volume, err);
    }
    return refuse_id(alerts, id, err);
}

int request_alert_ack(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                      struct error *err)
{
    struct volume_status status;
    int rc = status_take(volume, &status, err);

    (void)job;
    if (rc == 0)
        rc = acknowledge(volume, &status.alerts, json_text_at(request, "id"), err);
    if (rc == 0)
        json_object_set_new(reply, "text",
                            json_string("It is quiet until it worsens or clears.\n"));
    status_free(&status);
    return rc;
}

static json_t *describe_event(const struct eventlog_entry *entry)
{
    json_t *event = json_object();

    json_put_text(event, "time", units_timestamp(entry->wall_ms).text);
    json_put_text(event, "level", log_level_name(entry->level));
    json_put_text(event, "kind", entry->kind);
    json_put_text(event, "message", entry->text);
    return event;
}

int request_events(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                   struct error *err)
{
    json_t *events = json_put_array(reply, "events");
    struct buffer text = { 0 };
    struct eventlog log;
    int rc = eventlog_read(&volume->shared, EVENTLOG_KEPT, &log);

    (void)request, (void)job;
    for (size_t i = 0; i < log.count; i++) {
        json_t *event = describe_event(&log.entries[i]);

        buffer_printf(&text, "%s  %-7s  %s\n", json_text_at(event, "time"),
                      json_text_at(event, "level"), json_text_at(event, "message"));
        json_array_append_new(events, event);
    }
    json_object_set_new(reply, "text",
                        json_lines(text.size > 0 ? (const char *)text.data : "No events yet.\n"));
    buffer_free(&text);
    eventlog_free(&log);
    return meta_explain(volume->shared.meta, rc, err);
}

/* A command in a setting may have a password in it. */
static void put_operand(struct buffer *text, const json_t *operand)
{
    const char *word = json_string_value(operand);
    char *key = word ? settings_key_of(word) : NULL;

    if (word && settings_is_command(key))
        buffer_printf(text, " %s=...", key);
    else if (word)
        buffer_printf(text, " %s", word);
    free(key);
}

static void put_path(struct buffer *text, struct files *files, uint64_t ino)
{
    char *path = files_path(files, ino);

    buffer_printf(text, " %s", path ? path : "(deleted)");
    free(path);
}

static void put_number(struct buffer *text, const char *key, uint64_t number)
{
    if (strcmp(key, "max_bytes") == 0)
        buffer_printf(text, " bytes=%s", number ? units_size(number).text : "none");
    else if (strcmp(key, "max_inodes") == 0 && number == 0)
        buffer_printf(text, " inodes=none");
    else if (strcmp(key, "max_inodes") == 0)
        buffer_printf(text, " inodes=%" PRIu64, number);
    else if (strcmp(key, "inode") != 0)
        buffer_printf(text, " --%s %" PRIu64, key, number);
}

void request_record(struct volume *volume, const json_t *request)
{
    struct shared_state *shared = &volume->shared;
    uint64_t ino = json_count_at(request, "inode");
    struct buffer text = { 0 };
    const char *key;
    json_t *value;

    if (strcmp(json_text_at(request, "command"), "mend") == 0) {
        eventlog_add(shared, LOG_INFO, "command", "liquidfsck -y");
        return;
    }
    buffer_printf(&text, "liquidctl %s", json_text_at(request, "command"));
    if (ino != 0)
        put_path(&text, volume->files, ino);
    json_object_foreach ((json_t *)request, key, value) {
        if (json_is_true(value))
            buffer_printf(&text, " --%s", key);
        else if (json_is_integer(value))
            put_number(&text, key, (uint64_t)json_integer_value(value));
        else if (json_is_string(value) && strcmp(key, "command") != 0)
            put_operand(&text, value);
    }
    json_object_foreach ((json_t *)request, key, value)
        for (size_t i = 0; i < json_array_size(value); i++)
            put_operand(&text, json_array_get(value, i));
    eventlog_add(shared, LOG_INFO, "command", "%s", (const char *)text.data);
    buffer_free(&text);
}

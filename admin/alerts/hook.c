#include "admin/alerts/hook.h"

#include "state/eventlog.h"
#include "util/clock.h"
#include "util/log.h"
#include "util/mem.h"

#define FIRST_RETRY_MS SECOND_MS
#define LONGEST_RETRY_MS (10 * MINUTE_MS)

const char *const hook_keys[] = {
    [HOOK_ALERT] = "alert_command",
    [HOOK_HEARTBEAT] = "heartbeat_command",
    [HOOK_HEALTH] = "health_command",
};

/* Each holds the hash of a command, and why that failed. */
static const char *const failure_notes[] = {
    [HOOK_ALERT] = "failure.alert_command",
    [HOOK_HEARTBEAT] = "failure.heartbeat_command",
    [HOOK_HEALTH] = "failure.health_command",
};

/* `failure` is NULL after a success. */
static void record(struct shared_state *shared, enum hook_kind kind, const char *command,
                   const char *failure)
{
    struct buffer note = { 0 };

    if (failure) {
        log_warning("%s failed: %s", hook_keys[kind], failure);
        buffer_put_u64(&note, hash64(command, strlen(command), 0));
        buffer_put_blob(&note, failure, strlen(failure));
    }
    if ((failure || meta_note_get(shared->meta, failure_notes[kind], &note) == 0) &&
        volume_takes_notes(shared))
        meta_note_put(shared->meta, failure_notes[kind], failure ? note.data : NULL, note.size);
    buffer_free(&note);
}

char *hook_failure(struct shared_state *shared, enum hook_kind kind)
{
    char *command = settings_get_given(&shared->settings, hook_keys[kind]), *failure = NULL;
    struct buffer note = { 0 };

    if (command && meta_note_get(shared->meta, failure_notes[kind], &note) == 0) {
        struct cursor cursor = cursor_over(note.data, note.size);

        if (cursor_u64(&cursor) == hash64(command, strlen(command), 0))
            failure = cursor_string(&cursor, ERROR_MESSAGE_BYTES);
    }
    buffer_free(&note);
    free(command);
    return failure;
}

static enum hook_news conclude(struct hook *hook, const char *failure)
{
    record(hook->shared, hook->kind, hook->command, failure);
    hook->backoff_ms =
        failure ? MIN(MAX(2 * hook->backoff_ms, FIRST_RETRY_MS), LONGEST_RETRY_MS) : 0;
    hook->retry_ms = clock_ms() + hook->backoff_ms;
    return failure ? HOOK_FAILED : HOOK_SUCCEEDED;
}

/* A program may have been removed since the command was set, so each mount checks it again. */
static void follow_setting(struct hook *hook)
{
    char *command = settings_get_given(&hook->shared->settings, hook_keys[hook->kind]);
    bool is_new = command && (!hook->command || strcmp(command, hook->command) != 0);
    struct error err;

    free(hook->command);
    hook->command = command;
    if (!is_new)
        return;
    hook->retry_ms = hook->backoff_ms = 0;
    if (shell_check(command, &err) < 0)
        record(hook->shared, hook->kind, command, err.message);
}

enum hook_news hook_poll(struct hook *hook)
{
    struct error err;
    int rc;

    if (hook->shell.pid == 0) {
        follow_setting(hook);
        return HOOK_NO_NEWS;
    }
    rc = shell_poll(&hook->shell, &err);
    return rc == -EINPROGRESS ? HOOK_NO_NEWS : conclude(hook, rc < 0 ? err.message : NULL);
}

bool hook_is_ready(const struct hook *hook)
{
    return hook->command && hook->shell.pid == 0 && clock_ms() >= hook->retry_ms;
}

bool hook_start(struct hook *hook, struct buffer *variables)
{
    struct error err;
    int rc = shell_start(&hook->shell, hook->command, variables, &err);

    buffer_free(variables);
    if (rc < 0)
        conclude(hook, err.message);
    return rc == 0;
}

int64_t hook_wait_ms(const struct hook *hook)
{
    int64_t wait_ms = hook->retry_ms - clock_ms();

    return hook->shell.pid != 0 ? SHELL_POLL_MS : wait_ms > 0 ? wait_ms : INT64_MAX;
}

void hook_close(struct hook *hook)
{
    shell_abandon(&hook->shell);
    free(hook->command);
}

void hook_variable(struct buffer *variables, const char *name, const char *value)
{
    /* Linux refuses to start a program with a longer one than 128 KiB. */
    buffer_printf(variables, "LIQUIDFS_%s=%.*s", name, (int)(64 * KIB), value);
    buffer_put_u8(variables, 0);
}

int hook_run(struct shared_state *shared, enum hook_kind kind, const struct buffer *variables,
             const struct cancel *cancel, struct error *err)
{
    char *command = settings_get(&shared->settings, hook_keys[kind]);
    int rc = shell_run(command, variables, cancel, err);

    if (rc != -EINTR)
        record(shared, kind, command, rc < 0 ? err->message : NULL);
    free(command);
    return rc < 0 ? error_prefix(err, "%s failed", hook_keys[kind]) : 0;
}

/* The owner's commands: alert_command, heartbeat_command and health_command. A failure stays on
 * record, for status to show, until the command succeeds or is changed. */
#pragma once

#include "state/shared.h"
#include "util/shell.h"

enum hook_kind {
    HOOK_ALERT,
    HOOK_HEARTBEAT,
    HOOK_HEALTH,
    HOOK_COUNT,
};

/* Their settings. */
extern const char *const hook_keys[HOOK_COUNT];

/* For one thread. It begins as all zeros but for the first two fields. */
struct hook {
    struct shared_state *shared;
    enum hook_kind kind;
    char *command; /* NULL if it is not set */
    struct shell shell;
    int64_t retry_ms, backoff_ms;
};

enum hook_news {
    HOOK_NO_NEWS,
    HOOK_SUCCEEDED,
    HOOK_FAILED,
};

/* Looks after a command that runs, or else takes up a change of the setting. */
enum hook_news hook_poll(struct hook *hook);

/* Whether it is set, does not run, and has no failure to wait out. */
bool hook_is_ready(const struct hook *hook);

/* Empties `variables`. Returns false if it could not even start. */
bool hook_start(struct hook *hook, struct buffer *variables);

/* Until hook_poll() or hook_is_ready() may say something new; INT64_MAX for never. */
int64_t hook_wait_ms(const struct hook *hook);
void hook_close(struct hook *hook);

/* Adds LIQUIDFS_`name` to a command's variables. */
void hook_variable(struct buffer *variables, const char *name, const char *value);

/* Runs the command to its end, on this thread. */
int hook_run(struct shared_state *shared, enum hook_kind kind, const struct buffer *variables,
             const struct cancel *cancel, struct error *err);

/* Why it last failed, to be freed; or NULL. */
char *hook_failure(struct shared_state *shared, enum hook_kind kind);

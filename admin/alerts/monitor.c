#include "admin/alerts/monitor.h"

#include <fcntl.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "admin/alerts/changes.h"
#include "admin/alerts/variables.h"
#include "admin/status/growth.h"
#include "state/eventlog.h"
#include "util/clock.h"
#include "util/file.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/target.h"
#include "util/worker.h"
#include "volume/parts.h"

#define LONGEST_LOOK_MS (15 * SECOND_MS) /* between two looks at the status */
#define HEARTBEAT_PROBES 6
#define NOTE_MOUNTED "monitor.mounted"

struct monitor {
    struct volume *volume;
    struct shared_state *shared;
    struct worker *worker;
    atomic_bool woken;

    /* The thread's own. */
    struct volume_status status;   /* of the last look */
    int64_t look_ms, heartbeat_ms; /* when the next are due */
    bool gathering;
    struct tracker *tracker;
    struct hook hooks[HOOK_COUNT];
    enum health health, previous_health; /* the change that health_command was last run for */
    bool health_is_untold;
    char *log_file;
};

/* By a rename, so that a collector never reads half a file. */
static void write_metrics(const struct volume_status *status, const char *path)
{
    char *temporary = xasprintf("%s.XXXXXX", path);
    int fd = mkostemp(temporary, O_CLOEXEC), rc = fd < 0 ? -errno : 0;
    struct buffer text = { 0 };

    status_metrics(status, &text);
    if (rc == 0)
        rc = pwrite_full(&system_os, fd, text.data, text.size, 0);
    if (rc == 0 && (fchmod(fd, 0644) < 0 || rename(temporary, path) < 0))
        rc = -errno;
    if (rc < 0)
        log_warning("cannot write the metrics_file %s: %s", path, strerror(-rc));
    if (fd >= 0 && rc < 0)
        unlink(temporary);
    if (fd >= 0)
        close(fd);
    buffer_free(&text);
    free(temporary);
}

/* In the volume's own mount, a thread that logs while it serves a call would wait for itself. */
static int check_log_file(const char *dir, const char *path, struct error *err)
{
    struct target target = target_find(path);
    bool is_in_mount = target.inside && strcmp(target.volume, dir) == 0;
    struct stat file;

    target_free(&target);
    if (is_in_mount)
        return error_set(err, -EINVAL, "%s is in the volume's own mount; choose another place",
                         path);
    if (stat(path, &file) == 0 && S_ISDIR(file.st_mode))
        return error_set(err, -EISDIR, "%s is a directory; name a file in it", path);
    if (access(path, W_OK) < 0 && errno != ENOENT)
        return error_from_errno(err, errno, "cannot write %s", path);
    return 0;
}

static void follow_log_file(struct monitor *monitor)
{
    char *path = settings_get(&monitor->shared->settings, "log_file");
    struct error err;
    int rc;

    if (monitor->log_file && strcmp(path, monitor->log_file) == 0) {
        free(path);
        return;
    }
    free(monitor->log_file);
    monitor->log_file = path;
    log_to_file(NULL);
    if (path[0] && check_log_file(monitor->shared->dir, path, &err) < 0)
        log_warning("log_file: %s", err.message);
    else if (path[0] && (rc = log_to_file(path)) < 0)
        log_warning("log_file: cannot write %s: %s", path, strerror(-rc));
}

int monitor_check_setting(const char *dir, const char *assignment, struct error *err)
{
    char *key = settings_key_of(assignment), *value = NULL;
    struct settings parsed;
    int rc = 0;

    settings_init(&system_os, &parsed);
    if (settings_assign(&parsed, assignment, err) == 0)
        value = settings_get_given(&parsed, key);
    if (value && settings_is_command(key))
        rc = shell_check(value, err);
    else if (value && strcmp(key, "log_file") == 0)
        rc = check_log_file(dir, value, err);
    if (rc < 0)
        error_format_prefix(err, "%s", key);
    settings_free(&parsed);
    free(value);
    free(key);
    return rc;
}

static void look(struct monitor *monitor, const struct cancel *stop)
{
    struct shared_state *shared = monitor->shared;
    char *metrics_file = settings_get_given(&shared->settings, "metrics_file");
    int64_t wait_ms = MIN(shared->settings.probe_interval_ms, LONGEST_LOOK_MS), gather_ms;
    struct volume_status status;
    struct error err;

    /* A read has found some nodes of a dead host. The one message must have the rest too. */
    if (monitor->gathering && monitor->status.alerts.count > 0 &&
        monitor->hooks[HOOK_ALERT].command)
        cluster_probe(monitor->volume->cluster, stop);
    if (status_take(monitor->volume, &status, &err) == 0 && status.space.known)
        growth_note(shared, status.space.total_bytes - status.space.free_bytes);
    changes_record(shared, monitor->tracker, &monitor->status, &status);
    gather_ms = tracker_observe(monitor->tracker, &status.alerts, volume_time_ms(shared));
    if (metrics_file)
        write_metrics(&status, metrics_file);
    free(metrics_file);
    status_free(&monitor->status);
    monitor->status = status;
    monitor->gathering = gather_ms != INT64_MAX;
    monitor->look_ms = clock_ms() + MIN(wait_ms, gather_ms);
}

static void tell_alerts(struct monitor *monitor, struct hook *hook, enum hook_news news)
{
    struct buffer variables = { 0 };
    struct alert_message message;

    if (news == HOOK_SUCCEEDED)
        tracker_delivered(monitor->tracker, volume_time_ms(monitor->shared));
    if (!hook->command)
        tracker_drop_past(monitor->tracker);
    if (!hook_is_ready(hook) || !tracker_compose(monitor->tracker, &message))
        return;
    variables_of_status(&monitor->status, &variables);
    variables_of_message(&message, &variables);
    hook_start(hook, &variables);
    alert_message_free(&message);
}

/* A new change does not wait for the retry of an old one. */
static void tell_health(struct monitor *monitor, struct hook *hook, enum hook_news news)
{
    struct buffer variables = { 0 };

    monitor->health_is_untold |= news == HOOK_FAILED;
    if (hook->shell.pid == 0 && monitor->status.health != monitor->health) {
        monitor->previous_health = monitor->health;
        monitor->health = monitor->status.health;
        monitor->health_is_untold = true;
        hook->retry_ms = 0;
    }
    monitor->health_is_untold &= hook->command != NULL;
    if (!monitor->health_is_untold || !hook_is_ready(hook))
        return;
    variables_of_status(&monitor->status, &variables);
    hook_variable(&variables, "PREVIOUS_HEALTH", health_names[monitor->previous_health]);
    monitor->health_is_untold = !hook_start(hook, &variables);
}

/* It follows a look, so it stops if the volume no longer answers. */
static void send_heartbeat(struct monitor *monitor, struct hook *hook, enum hook_news news)
{
    int64_t interval_ms = HEARTBEAT_PROBES * monitor->shared->settings.probe_interval_ms;
    struct buffer variables = { 0 };

    if (news == HOOK_FAILED)
        hook->retry_ms = MIN(hook->retry_ms, monitor->heartbeat_ms);
    if (news == HOOK_FAILED || !hook->command)
        monitor->heartbeat_ms = 0;
    if (clock_ms() < monitor->heartbeat_ms || !hook_is_ready(hook))
        return;
    variables_of_status(&monitor->status, &variables);
    hook_start(hook, &variables);
    monitor->heartbeat_ms = clock_ms() + MAX(interval_ms, SECOND_MS);
}

static int64_t step(void *context, const struct cancel *stop)
{
    struct monitor *monitor = context;
    struct hook *hooks = monitor->hooks;
    enum hook_news news[HOOK_COUNT];
    int64_t wait_ms;

    follow_log_file(monitor);
    for (enum hook_kind kind = 0; kind < HOOK_COUNT; kind++)
        news[kind] = hook_poll(&hooks[kind]);
    if (atomic_exchange(&monitor->woken, false) || clock_ms() >= monitor->look_ms)
        look(monitor, stop);
    tell_alerts(monitor, &hooks[HOOK_ALERT], news[HOOK_ALERT]);
    tell_health(monitor, &hooks[HOOK_HEALTH], news[HOOK_HEALTH]);
    send_heartbeat(monitor, &hooks[HOOK_HEARTBEAT], news[HOOK_HEARTBEAT]);
    wait_ms = monitor->look_ms - clock_ms();
    for (enum hook_kind kind = 0; kind < HOOK_COUNT; kind++)
        wait_ms = MIN(wait_ms, hook_wait_ms(&hooks[kind]));
    return MAX(wait_ms, 0);
}

static void record_mount(struct shared_state *shared, bool mounted)
{
    int64_t was_mounted = 0;

    meta_number_get(shared->meta, NOTE_MOUNTED, &was_mounted);
    if (mounted && was_mounted)
        eventlog_keep(shared, LOG_WARNING, "mount",
                      "the last mount ended in a crash, a kill or a power cut");
    eventlog_keep(shared, LOG_INFO, "mount", mounted ? "mounted" : "unmounted");
    if (volume_takes_notes(shared))
        meta_number_put(shared->meta, NOTE_MOUNTED, mounted);
}

struct monitor *monitor_start(struct volume *volume)
{
    struct monitor *monitor = xcalloc(1, sizeof(*monitor));

    monitor->volume = volume;
    monitor->shared = &volume->shared;
    monitor->tracker = tracker_open(monitor->shared);
    for (enum hook_kind kind = 0; kind < HOOK_COUNT; kind++)
        monitor->hooks[kind] = (struct hook){ .shared = monitor->shared, .kind = kind };
    follow_log_file(monitor);
    record_mount(monitor->shared, true);
    monitor->worker = worker_start(&system_os, "monitor", step, monitor);
    return monitor;
}

void monitor_wake(struct monitor *monitor)
{
    monitor->woken = true;
    worker_wake(monitor->worker);
}

void monitor_stop(struct monitor *monitor)
{
    worker_free(monitor->worker);
    if (hook_poll(&monitor->hooks[HOOK_ALERT]) == HOOK_SUCCEEDED)
        tracker_delivered(monitor->tracker, volume_time_ms(monitor->shared));
    record_mount(monitor->shared, false);
    for (enum hook_kind kind = 0; kind < HOOK_COUNT; kind++)
        hook_close(&monitor->hooks[kind]);
    tracker_close(monitor->tracker);
    status_free(&monitor->status);
    free(monitor->log_file);
    free(monitor);
}

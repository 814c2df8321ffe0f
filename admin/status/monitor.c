#include "admin/status/monitor.h"

#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "admin/status/status.h"
#include "util/clock.h"
#include "util/file.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/worker.h"
#include "volume/parts.h"

#define COMMAND_LIMIT_MS MINUTE_MS
#define COMMAND_POLL_MS 50

struct monitor {
    struct volume *volume;
    struct settings *settings;
    struct worker *worker;
    enum health health; /* as last announced */
    pid_t command;      /* 0 unless health_command is running */
    int64_t command_deadline_ms;
};

static char **environment_with(char *const *additions, size_t count)
{
    size_t inherited = 0;
    char **all;

    while (environ[inherited])
        inherited++;
    all = xcalloc(count + inherited + 1, sizeof(*all));
    memcpy(all + inherited, additions, count * sizeof(*all));
    return memcpy(all, environ, inherited * sizeof(*all));
}

/* In a process group of its own, with the signals that this thread blocks or ignores restored. */
static int spawn_shell(char *command, char *const *environment, pid_t *pid)
{
    char shell[] = "/bin/sh", option[] = "-c", *argv[] = { shell, option, command, NULL };
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t signals;
    int number;

    posix_spawnattr_init(&attributes);
    sigemptyset(&signals);
    posix_spawnattr_setsigmask(&attributes, &signals);
    sigaddset(&signals, SIGPIPE);
    posix_spawnattr_setsigdefault(&attributes, &signals);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF |
                                              POSIX_SPAWN_SETPGROUP);
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
    number = posix_spawn(pid, shell, &actions, &attributes, argv, environment);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return number;
}

/* The facts go through the environment, so no name is ever parsed by the shell. */
static void start_command(struct monitor *monitor, char *command,
                          const struct volume_status *status)
{
    char *facts[] = {
        xasprintf("LIQUIDFS_VOLUME=%s", status->dir),
        xasprintf("LIQUIDFS_HEALTH=%s", health_names[status->health]),
        xasprintf("LIQUIDFS_PREVIOUS_HEALTH=%s", health_names[monitor->health]),
        xasprintf("LIQUIDFS_SUMMARY=%s", status->summary),
        xasprintf("LIQUIDFS_ACTION=%s", status->action),
    };
    char **environment = environment_with(facts, ARRAY_COUNT(facts));
    int number = spawn_shell(command, environment, &monitor->command);

    if (number != 0) {
        log_error("cannot run health_command: %s", strerror(number));
        monitor->command = 0;
    }
    monitor->command_deadline_ms = clock_ms() + COMMAND_LIMIT_MS;
    for (size_t i = 0; i < ARRAY_COUNT(facts); i++)
        free(facts[i]);
    free(environment);
}

static bool command_is_running(struct monitor *monitor)
{
    int status = 0;

    if (monitor->command == 0)
        return false;
    if (waitpid(monitor->command, &status, WNOHANG) == 0) {
        if (clock_ms() > monitor->command_deadline_ms)
            kill(-monitor->command, SIGKILL);
        return true;
    }
    if (status != 0)
        log_warning("health_command failed, or ran for more than a minute");
    monitor->command = 0;
    return false;
}

static void announce(struct monitor *monitor, const struct volume_status *status)
{
    char *command;

    if (status->health == monitor->health)
        return;
    log_message(status->health == HEALTH_OK ? LOG_INFO : LOG_ERR, "health is %s: %s",
                health_names[status->health], status->summary);
    command = settings_get_given(monitor->settings, "health_command");
    if (command)
        start_command(monitor, command, status);
    free(command);
    monitor->health = status->health;
}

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

static int64_t step(void *context, const struct cancel *stop)
{
    struct monitor *monitor = context;
    char *metrics_file;
    struct error err;
    struct volume_status status;

    (void)stop;
    if (command_is_running(monitor))
        return COMMAND_POLL_MS;
    metrics_file = settings_get_given(monitor->settings, "metrics_file");
    status_take(monitor->volume, &status, &err);
    announce(monitor, &status);
    if (metrics_file)
        write_metrics(&status, metrics_file);
    free(metrics_file);
    status_free(&status);
    return monitor->command ? COMMAND_POLL_MS
                            : MIN(monitor->settings->probe_interval_ms, 15 * SECOND_MS);
}

struct monitor *monitor_start(struct volume *volume)
{
    struct monitor *monitor = xcalloc(1, sizeof(*monitor));

    monitor->volume = volume;
    monitor->settings = &volume->shared.settings;
    monitor->health = HEALTH_OK;
    monitor->worker = worker_start(&system_os, "monitor", step, monitor);
    return monitor;
}

void monitor_wake(struct monitor *monitor)
{
    worker_wake(monitor->worker);
}

void monitor_stop(struct monitor *monitor)
{
    worker_free(monitor->worker);
    free(monitor);
}

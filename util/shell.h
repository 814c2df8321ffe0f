/* Commands that the user has given, run by /bin/sh. */
#pragma once

#include <sys/types.h>

#include "util/cancel.h"
#include "util/error.h"
#include "util/wire.h"

/* All zeros is one that is not running. */
struct shell {
    pid_t pid;
    int errors_fd;
    int64_t deadline_ms;
    bool timed_out;
    char errors[256]; /* the start of what it wrote to standard error */
};

/* `variables` is NAME=VALUE strings, each ended by a NUL. Facts go there, so that the shell never
 * parses a name. The command and all that it has started are killed after a minute. */
int shell_start(struct shell *shell, const char *command, const struct buffer *variables,
                struct error *err);

/* -EINPROGRESS while it runs. Then 0, or how it failed. Call it every SHELL_POLL_MS. */
#define SHELL_POLL_MS 50
int shell_poll(struct shell *shell, struct error *err);

/* Lets it run on unwatched. */
void shell_abandon(struct shell *shell);

/* Starts it and waits. */
int shell_run(const char *command, const struct buffer *variables, const struct cancel *cancel,
              struct error *err);

/* Finds bad syntax, and programs that do not exist, without running the command. It looks for
 * programs only as far as the command is plain. */
int shell_check(const char *command, struct error *err);

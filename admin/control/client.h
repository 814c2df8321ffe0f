/* Runs a command on a volume: in its daemon if it is mounted, and otherwise here. */
#pragma once

#include <jansson.h>
#include <limits.h>
#include <sys/types.h>

#include "volume/volume.h"

/* KEY=VALUE pairs from a command line, for opening a volume. They point into argv. */
struct overrides {
    const char *items[2 * SETTINGS_MAX];
    size_t count;
    char key_file[sizeof("key_file=") + PATH_MAX];
};

/* Checks the pair and keeps it. */
int overrides_add(struct overrides *overrides, const char *assignment, struct error *err);

/* For --key-file; `path` may be NULL. */
int overrides_add_key_file(struct overrides *overrides, const char *path, struct error *err);

/* `*reply` is set whatever the result, and the caller frees it. */
int control_run(const char *dir, const struct overrides *overrides, const json_t *request,
                json_t **reply, struct error *err);

/* Whether the directory is a VOLUME. It never looks into a mount, whose daemon may be frozen. */
bool control_is_volume(const char *dir);

/* The process that has the volume mounted, or 0. */
pid_t control_daemon(const char *dir);

/* Makes a VOLUME from the nodes of a list file and a command line, and prints the report.
 * The overrides become its settings. */
struct recovery;
int control_recover(struct recovery *recovery, const struct overrides *overrides,
                    const char *nodes_file, const char *const *words, size_t word_count,
                    struct error *err);

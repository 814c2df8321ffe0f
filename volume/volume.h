/* An open volume: its database, its nodes, and the parts that keep its data alive. The daemon,
 * liquidctl, liquidfsck and mkfs all work through it. */
#pragma once

#include "state/shared.h"

struct volume;

struct volume_options {
    enum volume_access access;
    const char *const *settings; /* KEY=VALUE, for this opening only */
    size_t setting_count;
};

/* Locks and opens VOLUME; -EBUSY if another process has it. */
int volume_open(struct os *os, const char *dir, const struct volume_options *options,
                struct volume **out, struct error *err);

/* Makes `dir`, which must be new or empty, and opens a volume without nodes in it. Until
 * volume_finish() nobody can open it, closing it removes it, and what a crash left of it counts as
 * empty. */
int volume_create(struct os *os, const char *dir, const struct volume_seed *seed,
                  struct volume **out, struct error *err);
int volume_finish(struct volume *volume, struct error *err);

/* For a daemon, on the thread that opened the volume: warns if every user may read the key file,
 * and wipes a passphrase that was typed. */
void volume_guard_key(struct volume *volume);

/* Its files, for a front end. They last until it is closed. */
struct files *volume_files(struct volume *volume);

/* Fails if a mount there would hide a node, or a path that a setting names. */
int volume_check_mountpoint(struct volume *volume, const char *mountpoint, struct error *err);

/* Starts the background threads. Stopping cancels what they do and waits for them. */
void volume_start(struct volume *volume);
void volume_stop(struct volume *volume);

/* Stops, flushes and frees. It does not wait for the nodes: that is publisher_sync(). */
void volume_close(struct volume *volume);

/* Makes all that was done so far durable in VOLUME. */
int volume_flush(struct volume *volume, struct error *err);

/* Reads the settings from the database again, and works out those that are automatic. Call it
 * after the groups have changed or records were replayed. */
int volume_refresh_settings(struct volume *volume, struct error *err);

/* Keeps the KEY=VALUE pairs, all or none, and puts them in force. */
int volume_set(struct volume *volume, const char *const *assignments, size_t count,
               struct error *err);

/* Makes a follower the writer, as far as this VOLUME knows. */
int volume_become_writer(struct volume *volume, struct error *err);

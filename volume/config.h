/* Where the settings in force come from. An override for this opening goes before a stored value,
 * and that before the default. Some defaults are automatic: they follow from the code and the disk.
 *
 * Locking: any thread may call. */
#pragma once

#include "state/shared.h"

struct cluster;
struct config;

struct config *config_new(struct shared_state *shared);
void config_free(struct config *config);

/* Takes KEY=VALUE for this opening only. Storing that key ends the override. */
int config_override(struct config *config, const char *assignment, struct error *err);

/* Puts the settings in force. Without a cluster, the automatic ones are not worked out. */
int config_load(struct config *config, struct cluster *cluster, struct error *err);

/* Whether a user may store the pair: its value, its file and the volume's role allow it. */
int config_check(struct config *config, const char *assignment, struct error *err);

/* These store all or nothing, and put nothing in force. */
int config_store(struct config *config, const char *const *assignments, size_t count,
                 struct error *err);
int config_store_key(struct config *config, const char *key_file, const struct buffer *wrapped,
                     struct error *err);

/* Opens the volume key with the key_file in force. */
int config_open_key(struct config *config, struct keyring **out, struct error *err);

enum key_file_state {
    KEY_FILE_OK, /* or the volume is plain, or the key came through a pipe */
    KEY_FILE_MISSING,
    KEY_FILE_WRONG,
};

/* Whether the next mount would open with it. It reads the file only if that has changed. */
enum key_file_state config_key_file_state(struct config *config);

/* What the files of volume/ share. */
#pragma once

#include "volume/volume.h"

/* Fills in the settings that were stored or overridden; and, once the cluster is open, those that
 * are automatic. */
int config_load(struct volume *volume, struct settings *settings, struct error *err);
void config_work_out(struct volume *volume, struct settings *settings);

/* Stores the KEY=VALUE pairs, all or none, without putting them in force. */
int config_store(struct volume *volume, const char *const *assignments, size_t count,
                 struct error *err);

/* Opens the volume's key with the file that `settings` names; or checks that it may become the
 * setting. */
int key_open(struct volume *volume, struct settings *settings, struct keyring **out,
             struct error *err);
int key_check_setting(struct volume *volume, struct settings *settings, struct error *err);

/* Keeps the wrapped key and the path of its file, which it makes durable. */
int key_store(struct volume *volume, const char *key_file, const struct buffer *wrapped,
              struct error *err);

/* Before a follower is promoted, whose key file may be older than the writer's. */
int key_defer_to_labels(struct volume *volume, struct error *err);

/* After a recovery or a promotion: mends the labels if it may, and says which key files to keep. */
void key_take_over(struct volume *volume, struct buffer *report, const struct cancel *cancel);

/* For struct events. */
int volume_handle_event(struct events *events, enum event event, const struct cancel *cancel,
                        struct error *err);

/* What the files of repair/volume/ share. */
#pragma once

#include "repair/volume.h"

#define NOTE_WRAPPED_KEY "volume.wrapped_key"

/* Stores the KEY=VALUE pairs, all or none, without putting them in force. */
int config_store(struct volume *volume, const char *const *assignments, size_t count,
                 struct error *err);

/* Opens the volume's key with the file that `settings` names. */
int config_open_keys(struct volume *volume, struct settings *settings, struct keyring **out,
                     struct error *err);

/* Volume time goes on from where it was last saved, by what the wall clock has gained since. */
int volume_clock_load(struct volume *volume);

/* The key files of encrypted volumes. They are the only real files that a history reads. */
#pragma once

#include "util/error.h"

#define KEY_FILES 3

int keys_create(struct error *err);
void keys_remove(void);

const char *key_file_path(size_t index);

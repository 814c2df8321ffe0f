/* The options of a mount, as given with -o or in fstab. */
#pragma once

#include "util/error.h"

/* All zeros is the defaults. */
struct mount_options {
    bool read_only, dirsync, closesync, nosymfollow;
    char *for_fuse;  /* escaped and joined as libfuse takes them; may be NULL */
    char **settings; /* KEY=VALUE */
    size_t setting_count, setting_capacity;
};

/* Adds a list that commas divide. A comma within double quotes, or after a backslash, is text.
 * With `sloppy`, unknown options are skipped. */
int mount_options_parse(struct mount_options *options, const char *list, bool sloppy,
                        struct error *err);

/* The same as the option key_file, but every character of `path` is text. */
int mount_options_set_key_file(struct mount_options *options, const char *path, struct error *err);
void mount_options_free(struct mount_options *options);

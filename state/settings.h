/* A volume's settings: their names, defaults and units.
 *
 * Locking: the numbers are atomic, so any thread reads them directly, and again each time, since
 * they change on a live mount. They hold the value in force, never "auto". */
#pragma once

#include <stdatomic.h>

#include "util/error.h"
#include "util/lock.h"

enum fsync_mode {
    FSYNC_LOCAL,
    FSYNC_CLUSTER,
};

enum medium {
    MEDIUM_SSD,
    MEDIUM_HDD,
};

enum repair_mode {
    REPAIR_MODE_REGULATED,
    REPAIR_MODE_FIXED,
};

#define SETTINGS_MAX 40

struct settings {
    _Atomic int64_t object_bytes, staging_bytes;
    _Atomic int64_t commit_interval_ms, settle_ms, io_timeout_ms;
    _Atomic int64_t fsync;       /* enum fsync_mode */
    _Atomic int64_t compression; /* enum compression */
    _Atomic int64_t compression_level;
    _Atomic int64_t cache_bytes, disk_cache_bytes;
    _Atomic int64_t medium; /* enum medium */
    _Atomic int64_t size_classes;
    _Atomic int64_t probe_interval_ms, lost_after_ms, follow_interval_ms, writer_quiet_ms;
    _Atomic int64_t repair_mode;                  /* enum repair_mode */
    _Atomic int64_t repair_rate, repair_max_rate; /* bytes a second; 0 leaves it to the goal */
    _Atomic int64_t node_life_ms, scrub_interval_ms;
    _Atomic double durability_years;
    _Atomic int64_t log_level;

    struct mutex mutex;
    char *given[SETTINGS_MAX]; /* as typed; NULL for the default */
};

void settings_init(struct os *os, struct settings *settings);
void settings_free(struct settings *settings);

/* Replaces every value at once, without passing through the defaults. */
void settings_copy(struct settings *settings, struct settings *from);

/* Takes "KEY=VALUE", where VALUE may be "default". A failure changes nothing; an unknown key gives
 * -ENOENT. */
int settings_assign(struct settings *settings, const char *assignment, struct error *err);
int settings_set(struct settings *settings, const char *key, const char *value, struct error *err);

/* Whether settings_assign() would take it. */
int settings_check(struct os *os, const char *assignment, struct error *err);

/* The value in force as text that settings_set() takes, to be freed; NULL for an unknown key.
 * This is how the local settings are read; they are empty when not set. */
char *settings_get(struct settings *settings, const char *key);

/* What the user chose, as it should be stored and to be freed; NULL for the default. */
char *settings_get_given(struct settings *settings, const char *key);
bool settings_is_given(struct settings *settings, const char *key);

/* The keys in order, then NULL. */
const char *settings_key(size_t index);

/* A local setting names this machine's files or programs, and never reaches the nodes. */
bool settings_is_local(const char *key);
bool settings_is_command(const char *key);
bool settings_is_path(const char *key);

/* What a known key takes, such as "SIZE" or "local|cluster", to be freed. */
char *settings_form(const char *key);

/* The key of "KEY=VALUE" in its proper spelling, to be freed. */
char *settings_key_of(const char *assignment);

/* -ENOENT, with the key that was probably meant, if there is no such setting. */
int settings_check_key(const char *key, struct error *err);

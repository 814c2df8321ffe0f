/* Settings as a volume keeps them: stored, overridden for one opening, or worked out. */
#include <libgen.h>
#include <stdio.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "cluster/cluster.h"
#include "cluster/goal.h"
#include "repair/repairer.h"
#include "staging/staging.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/os.h"
#include "volume/internal.h"

#define STAGING_DEFAULT_BYTES (4 * GIB)

struct note_name {
    char text[64];
};

static struct note_name local_note(const char *key)
{
    struct note_name name;

    snprintf(name.text, sizeof(name.text), "setting.%s", key);
    return name;
}

/* These come from the nodes after a recovery, so none may name a local file or program. */
static int load_published(void *context, const char *key, const char *value)
{
    struct error err;

    if (!settings_is_local(key) && settings_set(context, key, value, &err) < 0)
        log_warning("ignoring a stored setting: %s", err.message);
    return 0;
}

static int load_local(struct meta *meta, struct settings *settings, const char *key)
{
    struct buffer value = { 0 };
    int rc = meta_note_get(meta, local_note(key).text, &value);

    buffer_put_u8(&value, 0);
    if (rc == 0)
        rc = settings_set(settings, key, (const char *)value.data, NULL);
    buffer_free(&value);
    return rc == -ENOENT ? 0 : rc;
}

int config_load(struct volume *volume, struct settings *settings, struct error *err)
{
    int rc = meta_settings(volume->shared.meta, load_published, settings);
    const char *key;

    for (size_t i = 0; rc == 0 && (key = settings_key(i)); i++) {
        char *override = settings_get_given(&volume->overrides, key);

        if (override)
            rc = settings_set(settings, key, override, NULL);
        else if (settings_is_local(key))
            rc = load_local(volume->shared.meta, settings, key);
        free(override);
    }
    if (rc == 0)
        log_set_level((int)settings->log_level);
    return meta_explain(volume->shared.meta, rc, err);
}

static int add_size(void *context, const struct meta_object *object)
{
    *(uint64_t *)context += object->size;
    return 0;
}

/* Half of the room that the staging area could have, counting what it holds now. */
static int64_t default_staging_bytes(struct volume *volume)
{
    uint64_t room_bytes = 0;
    struct statvfs disk;

    if (os_statvfs(volume->shared.os, volume->shared.dir, &disk) < 0)
        return STAGING_DEFAULT_BYTES;
    meta_objects_staged(volume->shared.meta, add_size, &room_bytes);
    room_bytes += disk.f_bavail * disk.f_frsize;
    return (int64_t)MAX(MIN(room_bytes / 2 / MIB * MIB, STAGING_DEFAULT_BYTES), MIB);
}

/* A fragment of 1 MiB suits a solid-state disk; a spinning one earns its seek with 4. */
static int64_t default_object_bytes(const struct settings *settings, uint32_t k)
{
    uint64_t bytes = k * (settings->medium == MEDIUM_HDD ? 4 * MIB : MIB);

    return (int64_t)MIN(MAX(bytes, 32 * MIB), GIB);
}

void config_work_out(struct volume *volume, struct settings *settings)
{
    size_t count = 0;
    struct group_state *groups = cluster_groups(volume->cluster, &count);
    const struct group_state *main = goal_main_group(groups, count);

    if (!settings_is_given(settings, "staging_size"))
        settings->staging_bytes = default_staging_bytes(volume);
    if (!settings_is_given(settings, "object_size"))
        settings->object_bytes = default_object_bytes(settings, main ? main->code.k : 0);
    settings->object_bytes = MIN(settings->object_bytes, settings->staging_bytes / 2);
    if (!settings_is_given(settings, "lost_after"))
        settings->lost_after_ms = main ? goal_lost_after_ms(settings, main) : DAY_MS;
    cluster_groups_free(groups, count);
}

int volume_refresh_settings(struct volume *volume, struct error *err)
{
    struct settings fresh;
    int rc;

    settings_init(volume->shared.os, &fresh);
    meta_lock(volume->shared.meta);
    rc = config_load(volume, &fresh, err);
    if (rc == 0) {
        config_work_out(volume, &fresh);
        settings_copy(&volume->shared.settings, &fresh);
    }
    meta_unlock(volume->shared.meta);
    settings_free(&fresh);
    return rc;
}

static int store_one(struct volume *volume, struct settings *parsed, const char *assignment)
{
    char *key = settings_key_of(assignment), *value = settings_get_given(parsed, key);
    int rc;

    if (settings_is_local(key))
        rc = meta_note_put(volume->shared.meta, local_note(key).text, value,
                           value ? strlen(value) : 0);
    else
        rc = meta_setting_put(volume->shared.meta, key, value);
    settings_set(&volume->overrides, key, "default", NULL);
    free(value);
    free(key);
    return rc == -ENOENT ? 0 : rc;
}

int config_store(struct volume *volume, const char *const *assignments, size_t count,
                 struct error *err)
{
    struct settings parsed;
    int rc = 0;

    settings_init(volume->shared.os, &parsed);
    for (size_t i = 0; rc == 0 && i < count; i++)
        rc = settings_assign(&parsed, assignments[i], err);
    meta_lock(volume->shared.meta);
    for (size_t i = 0; rc == 0 && i < count; i++)
        rc = meta_explain(volume->shared.meta, store_one(volume, &parsed, assignments[i]), err);
    meta_unlock(volume->shared.meta);
    settings_free(&parsed);
    return rc;
}

/* A mistyped path would otherwise show only in the log, or at the next mount. */
static int check_path(struct settings *parsed, const char *key, struct error *err)
{
    char *path = settings_get_given(parsed, key);
    bool is_made = strcmp(key, "metrics_file") == 0 || strcmp(key, "disk_cache_dir") == 0;
    const char *needed = path && is_made ? dirname(path) : path;
    int rc = 0;

    if (needed && access(needed, is_made ? X_OK : R_OK) < 0)
        rc = error_from_errno(err, errno, "%s: cannot use %s", key, needed);
    free(path);
    return rc;
}

static int check_change(struct volume *volume, const char *assignment, struct error *err)
{
    char *key = settings_key_of(assignment);
    struct settings parsed;
    int rc;

    settings_init(volume->shared.os, &parsed);
    rc = settings_assign(&parsed, assignment, err);
    if (rc == 0 && strcmp(key, "key_file") == 0)
        rc = key_check_setting(volume, &parsed, err);
    else if (rc == 0 && settings_is_local(key) && strcmp(key, "health_command") != 0)
        rc = check_path(&parsed, key, err);
    if (rc == 0 && volume->shared.follower && !settings_is_local(key))
        rc = error_set(err, -EROFS,
                       "a follower takes %s from the writer; set it there, or mount with -o", key);
    settings_free(&parsed);
    free(key);
    return rc;
}

int volume_set(struct volume *volume, const char *const *assignments, size_t count,
               struct error *err)
{
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < count; i++)
        rc = check_change(volume, assignments[i], err);
    if (rc == 0)
        rc = config_store(volume, assignments, count, err);
    if (rc == 0)
        rc = volume_refresh_settings(volume, err);
    if (rc == 0 && volume_is_writer(&volume->shared))
        rc = cluster_regroup(volume->cluster, err);
    repairer_wake(volume->repairer);
    return rc < 0 ? rc : volume_flush(volume, err);
}

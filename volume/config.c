#include "volume/config.h"

#include <libgen.h>
#include <stdio.h>
#include <unistd.h>

#include "backend/keyfile.h"
#include "cluster/cluster.h"
#include "cluster/goal.h"
#include "util/file.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/target.h"

#define STAGING_DEFAULT_BYTES (4 * GIB)

struct config {
    struct shared_state *shared;

    /* Held while settings are loaded or stored, so that an older load never undoes a newer one. */
    struct mutex mutex;
    struct settings overrides;

    _Atomic uint64_t key_file_version; /* that last opened the volume; 0 for none, or a pipe */
};

struct config *config_new(struct shared_state *shared)
{
    struct config *config = xcalloc(1, sizeof(*config));

    config->shared = shared;
    mutex_init(&config->mutex, shared->os, RANK_CONFIG);
    settings_init(shared->os, &config->overrides);
    return config;
}

void config_free(struct config *config)
{
    settings_free(&config->overrides);
    mutex_destroy(&config->mutex);
    free(config);
}

int config_override(struct config *config, const char *assignment, struct error *err)
{
    return settings_assign(&config->overrides, assignment, err);
}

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

static int load_given(struct config *config, struct settings *settings)
{
    struct meta *meta = config->shared->meta;
    int rc = meta_settings(meta, load_published, settings);
    const char *key;

    for (size_t i = 0; rc == 0 && (key = settings_key(i)); i++) {
        char *override = settings_get_given(&config->overrides, key);

        if (override)
            rc = settings_set(settings, key, override, NULL);
        else if (settings_is_local(key))
            rc = load_local(meta, settings, key);
        free(override);
    }
    return rc;
}

static int add_size(void *context, const struct meta_object *object)
{
    *(uint64_t *)context += object->size;
    return 0;
}

/* Half of the room that the staging area could have, counting what it holds now. */
static int64_t default_staging_bytes(struct shared_state *shared)
{
    uint64_t room_bytes = 0;
    struct statvfs disk;

    if (os_statvfs(shared->os, shared->dir, &disk) < 0)
        return STAGING_DEFAULT_BYTES;
    meta_objects_staged(shared->meta, add_size, &room_bytes);
    room_bytes += disk.f_bavail * disk.f_frsize;
    return (int64_t)MAX(MIN(room_bytes / 2 / MIB * MIB, STAGING_DEFAULT_BYTES), MIB);
}

/* A fragment of 1 MiB suits a solid-state disk; a spinning one earns its seek with 4. */
static int64_t default_object_bytes(const struct settings *settings, uint32_t k)
{
    uint64_t bytes = k * (settings->medium == MEDIUM_HDD ? 4 * MIB : MIB);

    return (int64_t)MIN(MAX(bytes, 32 * MIB), GIB);
}

static void choose_automatic(struct shared_state *shared, struct cluster *cluster,
                             struct settings *settings)
{
    size_t count = 0;
    struct group_state *groups = cluster_groups(cluster, &count);
    const struct group_state *main = goal_main_group(groups, count);

    if (!settings_is_given(settings, "staging_size"))
        settings->staging_bytes = default_staging_bytes(shared);
    if (!settings_is_given(settings, "object_size"))
        settings->object_bytes = default_object_bytes(settings, main ? main->code.k : 0);
    settings->object_bytes = MIN(settings->object_bytes, settings->staging_bytes / 2);
    if (!settings_is_given(settings, "lost_after"))
        settings->lost_after_ms = main ? goal_lost_after_ms(settings, main) : DAY_MS;
    cluster_groups_free(groups, count);
}

int config_load(struct config *config, struct cluster *cluster, struct error *err)
{
    struct shared_state *shared = config->shared;
    struct settings fresh;
    int rc;

    settings_init(shared->os, &fresh);
    mutex_lock(&config->mutex);
    rc = load_given(config, &fresh);
    if (rc == 0 && cluster)
        choose_automatic(shared, cluster, &fresh);
    if (rc == 0) {
        settings_copy(&shared->settings, &fresh);
        log_set_level((int)fresh.log_level);
    }
    mutex_unlock(&config->mutex);
    settings_free(&fresh);
    return meta_explain(shared->meta, rc, err);
}

/* One setting on its way into the database. */
struct stored_setting {
    char *key, *value;
    struct note_name note;
};

/* Stores the pairs, and with them the wrapped key unless that is NULL. */
static int store(struct config *config, const char *const *assignments, size_t count,
                 const struct buffer *wrapped, struct error *err)
{
    struct meta *meta = config->shared->meta;
    struct stored_setting *stored = xcalloc(count, sizeof(*stored));
    struct meta_value *values = xcalloc(count + 1, sizeof(*values));
    struct settings parsed;
    int rc = 0;

    settings_init(config->shared->os, &parsed);
    for (size_t i = 0; i < count && (rc = settings_assign(&parsed, assignments[i], err)) == 0;
         i++) {
        char *key = settings_key_of(assignments[i]), *value = settings_get_given(&parsed, key);
        bool local = settings_is_local(key);

        stored[i] = (struct stored_setting){ key, value, local_note(key) };
        values[i] = (struct meta_value){ local ? stored[i].note.text : key, value,
                                         value ? strlen(value) : 0, !local };
    }
    if (wrapped)
        values[count] =
            (struct meta_value){ NOTE_WRAPPED_KEY, wrapped->data, wrapped->size, false };
    mutex_lock(&config->mutex);
    if (rc == 0)
        rc = meta_explain(meta, meta_put_all(meta, values, wrapped ? count + 1 : count), err);
    for (size_t i = 0; i < count; i++) {
        if (rc == 0)
            settings_set(&config->overrides, stored[i].key, "default", NULL);
        free(stored[i].key);
        free(stored[i].value);
    }
    mutex_unlock(&config->mutex);
    settings_free(&parsed);
    free(values);
    free(stored);
    return rc;
}

int config_store(struct config *config, const char *const *assignments, size_t count,
                 struct error *err)
{
    return store(config, assignments, count, NULL, err);
}

int config_store_key(struct config *config, const char *key_file, const struct buffer *wrapped,
                     struct error *err)
{
    char *path = path_absolute(key_file), *assignment = xasprintf("key_file=%s", path);
    int rc = store(config, (const char *[]){ assignment }, 1, wrapped, err);

    free(assignment);
    free(path);
    return rc;
}

static int open_key(struct shared_state *shared, struct settings *settings, struct keyring **out,
                    struct error *err)
{
    char *key_file = settings_get_given(settings, "key_file");
    struct buffer wrapped = { 0 };
    int rc = meta_explain(shared->meta, volume_wrapped_key(shared, &wrapped), err);

    if (rc == 0)
        rc = keyring_open(shared->os, meta_volume_id(shared->meta), key_file, &wrapped, out, err);
    buffer_free(&wrapped);
    free(key_file);
    return rc;
}

/* A number that changes whenever the file does; 0 if there is no regular file. */
static uint64_t file_version(struct os *os, const char *path)
{
    struct stat file;
    uint64_t identity[3];

    if (!path || os_stat(os, path, &file) < 0 || !S_ISREG(file.st_mode))
        return 0;
    identity[0] = file.st_dev;
    identity[1] = file.st_ino;
    identity[2] = (uint64_t)file.st_size;
    return hash64(&file.st_ctim, sizeof(file.st_ctim), hash64(identity, sizeof(identity), 0)) | 1;
}

int config_open_key(struct config *config, struct keyring **out, struct error *err)
{
    struct shared_state *shared = config->shared;
    char *key_file = settings_get_given(&shared->settings, "key_file");
    uint64_t version = file_version(shared->os, key_file);
    int rc = open_key(shared, &shared->settings, out, err);

    if (rc == 0)
        config->key_file_version = version;
    free(key_file);
    return rc;
}

enum key_file_state config_key_file_state(struct config *config)
{
    char *key_file = settings_get_given(&config->shared->settings, "key_file");
    uint64_t version = file_version(config->shared->os, key_file);
    struct keyring *keys = NULL;
    bool is_typed = keyfile_is_prompt(key_file);
    struct error ignored;
    int rc;

    free(key_file);
    if (is_typed || version == config->key_file_version)
        return KEY_FILE_OK;
    if (version == 0)
        return KEY_FILE_MISSING;
    rc = config_open_key(config, &keys, &ignored);
    keyring_free(keys);
    return rc == -EKEYREJECTED ? KEY_FILE_WRONG : KEY_FILE_OK;
}

/* A key_file that does not open the volume would lock its owner out. */
static int check_key_file(struct shared_state *shared, struct settings *parsed, struct error *err)
{
    char *key_file = settings_get_given(parsed, "key_file");
    struct keyring *keys = NULL;
    int rc = open_key(shared, parsed, &keys, err);

    if (rc == 0 && key_file)
        rc = keyfile_make_durable(key_file, shared->dir, err);
    keyring_free(keys);
    free(key_file);
    return rc;
}

static bool is_in_own_mount(const struct shared_state *shared, const char *path)
{
    struct target target = target_find(path);
    bool inside = target.mountpoint && strcmp(target.volume, shared->dir) == 0 &&
                  strcmp(path, shared->dir) != 0;

    target_free(&target);
    return inside;
}

/* A mistyped path would otherwise show only in the log, or at the next mount. */
static int check_path(struct shared_state *shared, struct settings *parsed, const char *key,
                      struct error *err)
{
    char *path = settings_get_given(parsed, key);
    bool is_made = strcmp(key, "metrics_file") == 0 || strcmp(key, "log_file") == 0 ||
                   strcmp(key, "disk_cache_dir") == 0;
    const char *needed = path && is_made ? dirname(path) : path;
    int rc = 0;

    if (needed && is_in_own_mount(shared, needed))
        rc = error_set(err, -EINVAL,
                       "%s cannot be inside the volume's own mount; name another path", key);
    else if (needed && os_access(shared->os, needed, is_made ? X_OK : R_OK) < 0)
        rc = error_from_errno(err, errno, "%s: cannot use %s", key, needed);
    free(path);
    return rc;
}

int config_check(struct config *config, const char *assignment, struct error *err)
{
    struct shared_state *shared = config->shared;
    char *key = settings_key_of(assignment);
    struct settings parsed;
    int rc;

    settings_init(shared->os, &parsed);
    rc = settings_assign(&parsed, assignment, err);
    if (rc == 0 && strcmp(key, "key_file") == 0)
        rc = check_key_file(shared, &parsed, err);
    else if (rc == 0 && settings_is_path(key))
        rc = check_path(shared, &parsed, key, err);
    if (rc == 0 && shared->follower && !settings_is_local(key))
        rc = error_set(err, -EROFS,
                       "a follower takes %s from the writer; set it there, or mount with -o", key);
    settings_free(&parsed);
    free(key);
    return rc;
}

/* Opening, starting, stopping and closing a volume's parts, in the right order. */
#include "volume/volume.h"

#include "backend/keyfile.h"
#include "cluster/cluster.h"
#include "cluster/fence/writer.h"
#include "commit/follower.h"
#include "commit/publisher.h"
#include "repair/gc/collector.h"
#include "repair/repair_all.h"
#include "repair/repairer.h"
#include "staging/staging.h"
#include "state/eventlog.h"
#include "util/log.h"
#include "util/mem.h"
#include "util/mounts.h"
#include "volume/config.h"
#include "volume/directory.h"
#include "volume/files/open.h"
#include "volume/parts.h"
#include "volume/snapshots.h"

#define NOTE_FOLLOWER "volume.follower"

/* A part that is not open yet finds out for itself when it starts. */
static int handle_event(struct events *events, enum event event, const struct cancel *cancel,
                        struct error *err)
{
    struct volume *volume = CONTAINER_OF(events, struct volume, shared.events);

    switch (event) {
    case EVENT_FRAGMENTS_MISSING:
    case EVENT_CLUSTER_CHANGED:
        if (volume->repairer)
            repairer_wake(volume->repairer);
        break;
    case EVENT_ROSTER_CHANGED:
    case EVENT_HEAD_MISSING:
        if (volume->publisher)
            publisher_wake(volume->publisher);
        break;
    case EVENT_COMMITTED:
        collector_wake(volume->collector);
        break;
    case EVENT_FLUSH_NEEDED:
        return volume_flush(volume, err);
    case EVENT_SETTINGS_OUTDATED:
        return volume_refresh_settings(volume, err);
    case EVENT_STAGING_FULL:
        return publisher_sync(volume->publisher, &(struct job){ .cancel = cancel }, err);
    case EVENT_COMMIT_UNSETTLED:
        return publisher_settle(volume->publisher, cancel, err);
    case EVENT_NODES_FULL:
        return repair_make_room(volume->repairer, volume->collector, cancel) ? 0 : -ENOSPC;
    case EVENT_MOVE_LACKS_ROOM:
        return collector_delete_garbage(volume->collector, cancel, err);
    case EVENT_FENCE_CHECK_NEEDED:
        return fence_check(volume->fence, cancel, err);
    case EVENT_CLAIM_NEEDED:
    case EVENT_CLAIM_IF_IDLE:
        return fence_claim_again(volume->fence, event == EVENT_CLAIM_NEEDED, cancel, err);
    case EVENT_FOLLOWER_BEHIND:
        return follower_update(volume->follower, cancel, err);
    }
    return 0;
}

static struct volume *volume_new(struct os *os, enum volume_access access)
{
    struct volume *volume = xcalloc(1, sizeof(*volume));

    volume->shared.os = os;
    volume->shared.lock_fd = -1;
    volume->shared.events.handle = handle_event;
    volume->shared.access = access;
    settings_init(os, &volume->shared.settings);
    volume->config = config_new(&volume->shared);
    return volume;
}

static int open_backend(struct shared_state *shared, struct config *config, struct error *err)
{
    char *token_file = settings_get_given(&shared->settings, "token_file");
    char *ca_file = settings_get_given(&shared->settings, "ca_file");
    struct transport_options options = { .token_file = token_file, .ca_file = ca_file };
    int rc = config_open_key(config, &shared->keys, err);

    if (rc == 0)
        rc = transport_new(shared->os, &options, &shared->transport, err);
    if (rc == 0)
        shared->store = store_new(shared->os, shared->transport, shared->keys);
    free(token_file);
    free(ca_file);
    return rc;
}

static void open_repair(struct volume *volume)
{
    const struct repair_env env = {
        .shared = &volume->shared,
        .os = volume->shared.os,
        .meta = volume->shared.meta,
        .cluster = volume->cluster,
        .fence = volume->fence,
        .staging = volume->staging,
        .publisher = volume->publisher,
    };

    volume->repairer = repairer_open(&env);
    volume->collector = collector_open(&env);
}

/* Each part is given the earlier ones that it uses. One that fails to open must still be closed. */
static int open_parts(struct volume *volume, struct error *err)
{
    struct shared_state *shared = &volume->shared;
    int rc = cluster_open(shared, &volume->cluster, err);

    if (rc < 0)
        return rc;
    /* The automatic settings depend on the code, and the later parts on them. */
    rc = config_load(volume->config, volume->cluster, err);
    if (rc == 0)
        rc = fence_open(shared, volume->cluster, &volume->fence, err);
    if (rc == 0)
        rc = staging_open(shared, volume->cluster, volume->fence, &volume->staging, err);
    if (rc < 0)
        return rc;
    volume->publisher = publisher_open(shared, volume->cluster, volume->fence, volume->staging);
    volume->follower = follower_open(shared, volume->cluster, volume->fence, volume->publisher);
    open_repair(volume);
    volume->files = files_open(shared, volume->cluster, volume->fence, volume->staging,
                               volume->publisher, volume->follower);
    volume->snapshots = snapshots_open(shared, volume->staging, volume->files);
    return 0;
}

static int load(struct volume *volume, struct error *err)
{
    struct shared_state *shared = &volume->shared;
    int64_t follower = 0;
    int rc = meta_number_get(shared->meta, NOTE_FOLLOWER, &follower);

    shared->follower = follower != 0;
    if (rc == 0)
        rc = volume_clock_load(shared);
    if (rc < 0)
        return meta_explain(shared->meta, rc, err);
    rc = config_load(volume->config, NULL, err);
    if (rc == 0)
        rc = open_backend(shared, volume->config, err);
    return rc < 0 ? rc : open_parts(volume, err);
}

static void volume_free(struct volume *volume)
{
    snapshots_close(volume->snapshots);
    files_close(volume->files);
    collector_close(volume->collector);
    repairer_close(volume->repairer);
    follower_close(volume->follower);
    publisher_close(volume->publisher);
    staging_close(volume->staging);
    fence_close(volume->fence);
    cluster_close(volume->cluster);
    if (volume->shared.store)
        store_free(volume->shared.store);
    if (volume->shared.transport)
        transport_free(volume->shared.transport);
    if (volume->shared.keys)
        keyring_free(volume->shared.keys);
    if (volume->shared.meta)
        meta_close(volume->shared.meta);
    directory_close(&volume->shared);
    config_free(volume->config);
    settings_free(&volume->shared.settings);
    free(volume);
}

static int finish_opening(struct volume *volume, int rc, struct volume **out)
{
    if (rc < 0)
        volume_free(volume);
    else
        *out = volume;
    return rc;
}

int volume_open(struct os *os, const char *dir, const struct volume_options *options,
                struct volume **out, struct error *err)
{
    struct volume *volume = volume_new(os, options->access);
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < options->setting_count; i++)
        rc = config_override(volume->config, options->settings[i], err);
    if (rc == 0)
        rc = directory_open(&volume->shared, dir, err);
    if (rc == 0)
        rc = meta_open(os, volume->shared.dir, options->access == VOLUME_INSPECT,
                       &volume->shared.meta, err);
    if (rc == 0)
        rc = load(volume, err);
    return finish_opening(volume, rc, out);
}

static int store_seed(struct volume *volume, const struct volume_seed *seed, struct error *err)
{
    int rc = meta_number_put(volume->shared.meta, NOTE_FOLLOWER, seed->follower);

    if (rc < 0)
        return meta_explain(volume->shared.meta, rc, err);
    rc = config_store(volume->config, seed->settings, seed->setting_count, err);
    if (rc == 0 && seed->key_file)
        rc = keyfile_make_durable(seed->key_file, volume->shared.dir, err);
    if (rc == 0 && seed->key_file)
        rc = config_store_key(volume->config, seed->key_file, &seed->wrapped_key, err);
    return rc;
}

int volume_create(struct os *os, const char *dir, const struct volume_seed *seed,
                  struct volume **out, struct error *err)
{
    struct volume *volume = volume_new(os, VOLUME_WRITE);
    int rc = directory_create(&volume->shared, dir, err);

    if (rc == 0)
        rc = meta_create(os, volume->shared.dir, &seed->id, &volume->shared.meta, err);
    if (rc == 0)
        rc = store_seed(volume, seed, err);
    if (rc == 0)
        rc = load(volume, err);
    return finish_opening(volume, rc, out);
}

int volume_finish(struct volume *volume, struct error *err)
{
    int rc;

    eventlog_keep(&volume->shared, LOG_INFO, "command", "this state directory was made");
    rc = volume_flush(volume, err);
    return rc < 0 ? rc : directory_finish(&volume->shared, err);
}

int volume_become_writer(struct volume *volume, struct error *err)
{
    volume->shared.follower = false;
    return meta_explain(volume->shared.meta, meta_number_put(volume->shared.meta, NOTE_FOLLOWER, 0),
                        err);
}

struct files *volume_files(struct volume *volume)
{
    return volume->files;
}

/* The key and the token have been read by now, and a command is no path. */
static int check_settings_show(struct settings *settings, const char *mountpoint, struct error *err)
{
    const char *key;
    int rc = 0;

    for (size_t i = 0; rc == 0 && (key = settings_key(i)); i++) {
        char *path = settings_get_given(settings, key);

        if (path && (strstr(key, "_file") || strstr(key, "_dir")) && settings_is_local(key) &&
            strcmp(key, "key_file") != 0 && strcmp(key, "token_file") != 0 &&
            mounts_would_hide(mountpoint, path))
            rc = error_set(err, -EINVAL,
                           "%s=%s would be inside the mount; name another path with -o or "
                           "'liquidctl set TARGET KEY=VALUE'",
                           key, path);
        free(path);
    }
    return rc;
}

int volume_check_mountpoint(struct volume *volume, const char *mountpoint, struct error *err)
{
    size_t count;
    struct peer *peers = cluster_peers(volume->cluster, &count);
    int rc = check_settings_show(&volume->shared.settings, mountpoint, err);

    for (const struct peer *peer = peers; rc == 0 && peer < peers + count; peer++)
        if (peer->location[0] == '/' && (peer->role != ROLE_RETIRED || peer->needed) &&
            mounts_would_hide(mountpoint, peer->location))
            rc = error_set(err, -EINVAL,
                           "a mount on %s would hide the node %s; choose another mount point",
                           mountpoint, peer->location);
    free(peers);
    return rc;
}

void volume_guard_key(struct volume *volume)
{
    char *key_file = settings_get_given(&volume->shared.settings, "key_file");

    keyfile_warn_if_exposed(key_file);
    keyfile_remember(NULL);
    free(key_file);
}

void volume_start(struct volume *volume)
{
    volume->shared.started = true;
    cluster_start(volume->cluster);
    staging_start(volume->staging);
    publisher_start(volume->publisher);
    follower_start(volume->follower);
    repairer_start(volume->repairer);
    collector_start(volume->collector);
    files_start(volume->files);
    snapshots_start(volume->snapshots);
}

void volume_stop(struct volume *volume)
{
    cancel_raise(&volume->shared.closing);
    snapshots_stop(volume->snapshots);
    files_stop(volume->files);
    collector_stop(volume->collector);
    repairer_stop(volume->repairer);
    follower_stop(volume->follower);
    publisher_stop(volume->publisher);
    staging_stop(volume->staging);
    cluster_stop(volume->cluster);
    volume->shared.started = false;
}

void volume_close(struct volume *volume)
{
    struct error err;

    if (!volume)
        return;
    volume_stop(volume);
    if (!volume->shared.unfinished && volume->shared.access == VOLUME_WRITE) {
        volume_clock_save(&volume->shared);
        if (staging_fsync(volume->staging, &err) < 0)
            log_error("%s", err.message);
    }
    volume_free(volume);
}

int volume_flush(struct volume *volume, struct error *err)
{
    return volume->shared.access == VOLUME_INSPECT ? 0 : staging_flush(volume->staging, err);
}

int volume_refresh_settings(struct volume *volume, struct error *err)
{
    return config_load(volume->config, volume->cluster, err);
}

int volume_set(struct volume *volume, const char *const *assignments, size_t count,
               struct error *err)
{
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < count; i++)
        rc = config_check(volume->config, assignments[i], err);
    if (rc == 0)
        rc = config_store(volume->config, assignments, count, err);
    if (rc == 0)
        rc = volume_refresh_settings(volume, err);
    if (rc == 0 && volume_is_writer(&volume->shared))
        rc = cluster_regroup(volume->cluster, err);
    repairer_wake(volume->repairer);
    snapshots_wake(volume->snapshots);
    return rc < 0 ? rc : volume_flush(volume, err);
}

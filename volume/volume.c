/* Opening, starting, stopping and closing a volume's parts, in the right order. */
#include "volume/volume.h"

#include "cluster/cluster.h"
#include "cluster/fence/fence.h"
#include "commit/follower.h"
#include "commit/publisher.h"
#include "repair/gc/collector.h"
#include "repair/repairer.h"
#include "staging/staging.h"
#include "util/log.h"
#include "util/mem.h"
#include "volume/directory.h"
#include "volume/internal.h"

#define NOTE_FOLLOWER "volume.follower"

static struct volume *volume_new(struct os *os, enum volume_access access)
{
    struct volume *volume = xcalloc(1, sizeof(*volume));

    volume->shared.os = os;
    volume->shared.lock_fd = -1;
    volume->shared.events.handle = volume_handle_event;
    volume->shared.access = access;
    settings_init(os, &volume->shared.settings);
    settings_init(os, &volume->overrides);
    return volume;
}

static int open_backend(struct volume *volume, struct error *err)
{
    char *token_file = settings_get_given(&volume->shared.settings, "token_file");
    char *ca_file = settings_get_given(&volume->shared.settings, "ca_file");
    struct transport_options options = { .token_file = token_file, .ca_file = ca_file };
    int rc = key_open(volume, &volume->shared.settings, &volume->shared.keys, err);

    if (rc == 0)
        rc = transport_new(volume->shared.os, &options, &volume->shared.transport, err);
    if (rc == 0)
        volume->shared.store =
            store_new(volume->shared.os, volume->shared.transport, volume->shared.keys);
    free(token_file);
    free(ca_file);
    return rc;
}

/* Each part is given the earlier ones that it uses. One that fails to open must still be closed. */
static int open_parts(struct volume *volume, struct error *err)
{
    struct shared_state *shared = &volume->shared;
    int rc = cluster_open(shared, &volume->cluster, err);

    if (rc < 0)
        return rc;
    /* The automatic settings depend on the code, and the later parts on them. */
    config_work_out(volume, &shared->settings);
    rc = fence_open(shared, volume->cluster, &volume->fence, err);
    if (rc == 0)
        rc = staging_open(shared, volume->cluster, volume->fence, &volume->staging, err);
    if (rc == 0)
        rc = publisher_open(shared, volume->cluster, volume->fence, volume->staging,
                            &volume->publisher, err);
    if (rc == 0)
        rc = follower_open(shared, volume->cluster, volume->fence, volume->publisher,
                           &volume->follower, err);
    if (rc == 0)
        rc = repairer_open(shared, volume->cluster, volume->fence, volume->staging,
                           volume->publisher, &volume->repairer, err);
    if (rc == 0)
        rc = collector_open(shared, volume->cluster, volume->fence, volume->staging,
                            volume->publisher, volume->repairer, &volume->collector, err);
    return rc;
}

static int load(struct volume *volume, struct error *err)
{
    int64_t follower = 0;
    int rc = meta_number_get(volume->shared.meta, NOTE_FOLLOWER, &follower);

    volume->shared.follower = follower != 0;
    if (rc == 0)
        rc = volume_clock_load(&volume->shared);
    if (rc < 0)
        return meta_explain(volume->shared.meta, rc, err);
    rc = config_load(volume, &volume->shared.settings, err);
    if (rc == 0)
        rc = open_backend(volume, err);
    return rc < 0 ? rc : open_parts(volume, err);
}

static void volume_free(struct volume *volume)
{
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
    directory_close(volume);
    settings_free(&volume->overrides);
    settings_free(&volume->shared.settings);
    free(volume);
}

static int hand_over(struct volume *volume, int rc, struct volume **out)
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
        rc = settings_assign(&volume->overrides, options->settings[i], err);
    if (rc == 0)
        rc = directory_open(volume, dir, err);
    if (rc == 0)
        rc = meta_open(os, volume->shared.dir, options->access == VOLUME_INSPECT,
                       &volume->shared.meta, err);
    if (rc == 0)
        rc = load(volume, err);
    return hand_over(volume, rc, out);
}

static int plant(struct volume *volume, const struct volume_seed *seed, struct error *err)
{
    int rc = meta_number_put(volume->shared.meta, NOTE_FOLLOWER, seed->follower);

    if (rc < 0)
        return meta_explain(volume->shared.meta, rc, err);
    rc = config_store(volume, seed->settings, seed->setting_count, err);
    if (rc == 0 && seed->key_file)
        rc = key_store(volume, seed->key_file, &seed->wrapped_key, err);
    return rc;
}

int volume_create(struct os *os, const char *dir, const struct volume_seed *seed,
                  struct volume **out, struct error *err)
{
    struct volume *volume = volume_new(os, VOLUME_WRITE);
    int rc = directory_create(volume, dir, err);

    if (rc == 0)
        rc = meta_create(os, volume->shared.dir, &seed->id, &volume->shared.meta, err);
    if (rc == 0)
        rc = plant(volume, seed, err);
    if (rc == 0)
        rc = load(volume, err);
    return hand_over(volume, rc, out);
}

int volume_finish(struct volume *volume, struct error *err)
{
    int rc = volume_flush(volume, err);

    return rc < 0 ? rc : directory_finish(volume, err);
}

int volume_become_writer(struct volume *volume, struct error *err)
{
    volume->shared.follower = false;
    return meta_explain(volume->shared.meta, meta_number_put(volume->shared.meta, NOTE_FOLLOWER, 0),
                        err);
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
}

void volume_stop(struct volume *volume)
{
    cancel_raise(&volume->shared.closing);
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
        if (volume_flush(volume, &err) < 0)
            log_error("%s", err.message);
    }
    volume_free(volume);
}

int volume_flush(struct volume *volume, struct error *err)
{
    return volume->shared.access == VOLUME_INSPECT ? 0 : staging_flush(volume->staging, err);
}

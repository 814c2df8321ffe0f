/* Opening, starting, stopping and closing a volume's parts, in the right order. */
#include "volume/volume.h"

#include "cluster/cluster.h"
#include "cluster/fence/fence.h"
#include "commit/publisher.h"
#include "commit/tracker.h"
#include "repair/gc/collector.h"
#include "repair/repairer.h"
#include "staging/staging.h"
#include "util/log.h"
#include "util/mem.h"
#include "volume/directory.h"
#include "volume/internal.h"

#define NOTE_FOLLOWER "volume.follower"

/* The automatic settings depend on the code, and the later parts on them. */
static int open_cluster(struct volume *volume, struct error *err)
{
    int rc = cluster_open(volume, err);

    if (rc == 0)
        config_work_out(volume, &volume->settings);
    return rc;
}

/* A part may use those before it. */
static const struct part {
    int (*open)(struct volume *volume, struct error *err);
    void (*start)(struct volume *volume);
    void (*stop)(struct volume *volume);
    void (*close)(struct volume *volume);
} parts[] = {
    { open_cluster, cluster_start, cluster_stop, cluster_close },
    { fence_open, NULL, NULL, fence_close },
    { staging_open, staging_start, staging_stop, staging_close },
    { publisher_open, publisher_start, publisher_stop, publisher_close },
    { collector_open, collector_start, collector_stop, collector_close },
    { tracker_open, tracker_start, tracker_stop, tracker_close },
    { repairer_open, repairer_start, repairer_stop, repairer_close },
};

static struct volume *volume_new(enum volume_access access)
{
    struct volume *volume = xcalloc(1, sizeof(*volume));

    volume->lock_fd = -1;
    volume->access = access;
    settings_init(&volume->settings);
    settings_init(&volume->overrides);
    return volume;
}

static int open_backend(struct volume *volume, struct error *err)
{
    char *token_file = settings_get_given(&volume->settings, "token_file");
    char *ca_file = settings_get_given(&volume->settings, "ca_file");
    struct transport_options options = { .token_file = token_file, .ca_file = ca_file };
    int rc = key_open(volume, &volume->settings, &volume->keys, err);

    if (rc == 0)
        rc = transport_new(&options, &volume->transport, err);
    if (rc == 0)
        volume->store = store_new(volume->transport, volume->keys);
    free(token_file);
    free(ca_file);
    return rc;
}

static int open_parts(struct volume *volume, struct error *err)
{
    int64_t follower = 0;
    int rc = meta_number_get(volume->meta, NOTE_FOLLOWER, &follower);

    volume->follower = follower != 0;
    if (rc == 0)
        rc = volume_clock_load(volume);
    if (rc < 0)
        return meta_explain(volume->meta, rc, err);
    rc = config_load(volume, &volume->settings, err);
    if (rc == 0)
        rc = open_backend(volume, err);
    for (size_t i = 0; rc == 0 && i < ARRAY_COUNT(parts); i++)
        rc = parts[i].open(volume, err);
    return rc;
}

static void volume_free(struct volume *volume)
{
    for (size_t i = ARRAY_COUNT(parts); i-- > 0;)
        parts[i].close(volume);
    if (volume->store)
        store_free(volume->store);
    if (volume->transport)
        transport_free(volume->transport);
    if (volume->keys)
        keyring_free(volume->keys);
    if (volume->meta)
        meta_close(volume->meta);
    directory_close(volume);
    settings_free(&volume->overrides);
    settings_free(&volume->settings);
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

int volume_open(const char *dir, const struct volume_options *options, struct volume **out,
                struct error *err)
{
    struct volume *volume = volume_new(options->access);
    int rc = 0;

    for (size_t i = 0; rc == 0 && i < options->setting_count; i++)
        rc = settings_assign(&volume->overrides, options->settings[i], err);
    if (rc == 0)
        rc = directory_open(volume, dir, err);
    if (rc == 0)
        rc = meta_open(volume->dir, options->access == VOLUME_INSPECT, &volume->meta, err);
    if (rc == 0)
        rc = open_parts(volume, err);
    return hand_over(volume, rc, out);
}

static int plant(struct volume *volume, const struct volume_seed *seed, struct error *err)
{
    int rc = meta_number_put(volume->meta, NOTE_FOLLOWER, seed->follower);

    if (rc < 0)
        return meta_explain(volume->meta, rc, err);
    rc = config_store(volume, seed->settings, seed->setting_count, err);
    if (rc == 0 && seed->key_file)
        rc = key_store(volume, seed->key_file, &seed->wrapped_key, err);
    return rc;
}

int volume_create(const char *dir, const struct volume_seed *seed, struct volume **out,
                  struct error *err)
{
    struct volume *volume = volume_new(VOLUME_WRITE);
    int rc = directory_create(volume, dir, err);

    if (rc == 0)
        rc = meta_create(volume->dir, &seed->id, &volume->meta, err);
    if (rc == 0)
        rc = plant(volume, seed, err);
    if (rc == 0)
        rc = open_parts(volume, err);
    return hand_over(volume, rc, out);
}

int volume_finish(struct volume *volume, struct error *err)
{
    int rc = volume_flush(volume, err);

    return rc < 0 ? rc : directory_finish(volume, err);
}

int volume_become_writer(struct volume *volume, struct error *err)
{
    volume->follower = false;
    return meta_explain(volume->meta, meta_number_put(volume->meta, NOTE_FOLLOWER, 0), err);
}

void volume_start(struct volume *volume)
{
    volume->started = true;
    for (size_t i = 0; i < ARRAY_COUNT(parts); i++)
        if (parts[i].start)
            parts[i].start(volume);
}

void volume_stop(struct volume *volume)
{
    cancel_raise(&volume->closing);
    for (size_t i = ARRAY_COUNT(parts); i-- > 0;)
        if (parts[i].stop)
            parts[i].stop(volume);
    volume->started = false;
}

void volume_close(struct volume *volume)
{
    struct error err;

    if (!volume)
        return;
    volume_stop(volume);
    if (!volume->unfinished && volume->access == VOLUME_WRITE) {
        volume_clock_save(volume);
        if (volume_flush(volume, &err) < 0)
            log_error("%s", err.message);
    }
    volume_free(volume);
}

int volume_flush(struct volume *volume, struct error *err)
{
    return volume->access == VOLUME_INSPECT ? 0 : staging_flush(volume, err);
}

/* The volume key as VOLUME keeps it: wrapped, beside the path of the file that opens it. */
#include <fcntl.h>
#include <libgen.h>
#include <unistd.h>

#include "cluster/cluster.h"
#include "util/file.h"
#include "util/mem.h"
#include "util/target.h"
#include "volume/state.h"

#define NOTE_WRAPPED_KEY "volume.wrapped_key"

int volume_wrapped_key(struct volume *volume, struct buffer *out)
{
    int rc = meta_note_get(volume->meta, NOTE_WRAPPED_KEY, out);

    return rc == -ENOENT ? 0 : rc;
}

int key_open(struct volume *volume, struct settings *settings, struct keyring **out,
             struct error *err)
{
    char *key_file = settings_get_given(settings, "key_file");
    struct buffer wrapped = { 0 };
    int rc = meta_explain(volume->meta, volume_wrapped_key(volume, &wrapped), err);

    if (rc == 0)
        rc = keyring_open(meta_volume_id(volume->meta), key_file, &wrapped, out, err);
    buffer_free(&wrapped);
    free(key_file);
    return rc;
}

/* The file may be seconds old. Not every filesystem can sync, so only a lost write counts. */
static int sync_file(const char *path, struct error *err)
{
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC), rc = 0;
    char *copy = xstrdup(path);

    if (fd >= 0 && fsync(fd) < 0 && (errno == EIO || errno == ENOSPC || errno == EDQUOT))
        rc = error_from_errno(err, errno, "key file %s is not safely on its disk", path);
    if (fd >= 0)
        close(fd);
    file_sync_dir(dirname(copy), NULL);
    free(copy);
    return rc;
}

/* The key file must outlast this command, a power cut, the mount and VOLUME. */
static int make_sure_it_lasts(const struct volume *volume, const char *key_file, struct error *err)
{
    char *resolved = realpath(key_file, NULL);
    int rc;

    if (!resolved)
        return error_set(err, -EKEYREJECTED,
                         "key file %s cannot be found again (%s); each mount reads it, so name a "
                         "file and not a pipe",
                         key_file, strerror(errno));
    if (target_holds(volume->dir, resolved))
        rc = error_set(err, -EKEYREJECTED,
                       "key file %s is inside the volume that it would open; keep it elsewhere",
                       key_file);
    else
        rc = sync_file(resolved, err);
    free(resolved);
    return rc;
}

/* A key_file that does not open the volume would lock its owner out. */
int key_check_setting(struct volume *volume, struct settings *settings, struct error *err)
{
    char *key_file = settings_get_given(settings, "key_file");
    struct keyring *keys = NULL;
    int rc = key_open(volume, settings, &keys, err);

    if (rc == 0 && key_file)
        rc = make_sure_it_lasts(volume, key_file, err);
    keyring_free(keys);
    free(key_file);
    return rc;
}

int key_store(struct volume *volume, const char *key_file, const struct buffer *wrapped,
              struct error *err)
{
    char *path = path_absolute(key_file), *assignment = xasprintf("key_file=%s", path);
    int rc = make_sure_it_lasts(volume, path, err);

    meta_lock(volume->meta);
    if (rc == 0) {
        rc = meta_note_put(volume->meta, NOTE_WRAPPED_KEY, wrapped->data, wrapped->size);
        rc = meta_explain(volume->meta, rc, err);
    }
    if (rc == 0)
        rc = config_store(volume, (const char *[]){ assignment }, 1, err);
    meta_unlock(volume->meta);
    free(assignment);
    free(path);
    return rc;
}

int volume_rekey(struct volume *volume, const char *key_file, uint32_t *pending_nodes,
                 struct error *err)
{
    struct buffer wrapped = { 0 };
    int rc = keyring_rewrap(volume->keys, key_file, &wrapped, err);

    if (rc == 0)
        rc = key_store(volume, key_file, &wrapped, err);
    if (rc == 0)
        rc = volume_refresh_settings(volume, err);
    if (rc == 0)
        rc = volume_flush(volume, err);
    if (rc == 0 && volume_is_writer(volume))
        rc = cluster_relabel(volume, pending_nodes, err);
    buffer_free(&wrapped);
    return rc;
}

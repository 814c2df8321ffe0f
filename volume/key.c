/* The volume key as VOLUME keeps it: wrapped, beside the path of the file that opens it. */
#include <fcntl.h>
#include <libgen.h>
#include <unistd.h>

#include "cluster/cluster.h"
#include "cluster/relabel.h"
#include "util/file.h"
#include "util/mem.h"
#include "util/target.h"
#include "util/text.h"
#include "volume/internal.h"

int key_open(struct volume *volume, struct settings *settings, struct keyring **out,
             struct error *err)
{
    char *key_file = settings_get_given(settings, "key_file");
    struct buffer wrapped = { 0 };
    int rc = meta_explain(volume->shared.meta, volume_wrapped_key(&volume->shared, &wrapped), err);

    if (rc == 0)
        rc = keyring_open(volume->shared.os, meta_volume_id(volume->shared.meta), key_file,
                          &wrapped, out, err);
    buffer_free(&wrapped);
    free(key_file);
    return rc;
}

/* The file may be seconds old. Not every filesystem can sync, so only a lost write counts. */
static int sync_file(struct os *os, const char *path, struct error *err)
{
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC), rc = 0;
    char *copy = xstrdup(path);

    if (fd >= 0 && fsync(fd) < 0 && (errno == EIO || errno == ENOSPC || errno == EDQUOT))
        rc = error_from_errno(err, errno, "key file %s is not safely on its disk", path);
    if (fd >= 0)
        close(fd);
    file_sync_dir(os, dirname(copy), NULL);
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
    if (target_holds(volume->shared.dir, resolved))
        rc = error_set(err, -EKEYREJECTED,
                       "key file %s is inside the volume that it would open; keep it elsewhere",
                       key_file);
    else
        rc = sync_file(volume->shared.os, resolved, err);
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

/* One transaction has the wrapped key, the path of its file and what that means for the labels. */
int key_store(struct volume *volume, const char *key_file, const struct buffer *wrapped,
              struct error *err)
{
    char *path = path_absolute(key_file), *assignment = xasprintf("key_file=%s", path);
    int rc = make_sure_it_lasts(volume, path, err);

    if (volume->cluster)
        cluster_lock_membership(volume->cluster);
    meta_lock(volume->shared.meta);
    if (rc == 0) {
        rc = volume_put_wrapped_key(&volume->shared, wrapped);
        if (rc == 0 && volume->cluster)
            rc = relabel_expect(volume->cluster, wrapped);
        rc = meta_explain(volume->shared.meta, rc, err);
    }
    if (rc == 0)
        rc = config_store(volume, (const char *[]){ assignment }, 1, err);
    meta_unlock(volume->shared.meta);
    if (volume->cluster)
        cluster_unlock_membership(volume->cluster);
    free(assignment);
    free(path);
    return rc;
}

/* Empties `wrapped` unless the file opens it. */
static bool keep_if_opened(struct volume *volume, const char *key_file, struct buffer *wrapped)
{
    struct keyring *keys = NULL;

    if (wrapped->size > 0 && keyring_open(volume->shared.os, meta_volume_id(volume->shared.meta),
                                          key_file, wrapped, &keys, NULL) < 0)
        wrapped->size = 0;
    keyring_free(keys);
    return wrapped->size > 0;
}

/* Wrapping twice with one file gives different bytes. A wrapped key that the file opens already is
 * used again, so that labels differ from ours only if they need another file. */
static int choose_wrapped(struct volume *volume, const char *key_file, struct buffer *wrapped,
                          struct error *err)
{
    int rc;

    relabel_other_key(volume->cluster, wrapped);
    if (keep_if_opened(volume, key_file, wrapped))
        return 0;
    rc = meta_explain(volume->shared.meta, volume_wrapped_key(&volume->shared, wrapped), err);
    if (rc < 0 || keep_if_opened(volume, key_file, wrapped))
        return rc;
    return keyring_rewrap(volume->shared.keys, key_file, wrapped, err);
}

static void tell_file(struct volume *volume, const char *words, struct buffer *report)
{
    char *path = settings_get(&volume->shared.settings, "key_file");
    char *shown = text_escape(path, strlen(path));

    buffer_printf(report, "%s %s. Keep a copy of it on another machine.\n", words, shown);
    free(shown);
    free(path);
}

/* Returns whether every label is on our key file. */
static bool tell_files_to_keep(struct volume *volume, struct buffer *report)
{
    struct label_counts counts = relabel_counts(volume->cluster);
    uint32_t outdated = counts.outdated, away = counts.outdated_away;

    if (volume->shared.follower && outdated > 0)
        buffer_printf(report, "A follower changes no label. A recovery needs the writer's key "
                              "file, which is another one: keep that too.\n");
    else if (counts.deferring)
        buffer_printf(report,
                      "A recovery needs the former writer's key file, which is another one: keep "
                      "that too. Then run 'liquidctl rekey' here with the file that is to stay.\n");
    else if (outdated > 0)
        buffer_printf(report,
                      "%u node%s still accept%s only the former key file. Keep that file until "
                      "'liquidctl status' no longer asks for it.\n",
                      outdated + away, plural(outdated + away), outdated + away == 1 ? "s" : "");
    else if (away > 0)
        buffer_printf(report,
                      "%u missing node%s still accept%s only the former key file. Keep that file "
                      "until 'liquidctl status' no longer asks for it.\n",
                      away, plural(away), away == 1 ? "s" : "");
    return outdated + away == 0;
}

static int change_file(struct volume *volume, const char *key_file, struct error *err)
{
    struct buffer wrapped = { 0 };
    int rc = choose_wrapped(volume, key_file, &wrapped, err);

    if (rc == 0)
        rc = key_store(volume, key_file, &wrapped, err);
    if (rc == 0)
        rc = volume_refresh_settings(volume, err);
    buffer_free(&wrapped);
    return rc;
}

int volume_rekey(struct volume *volume, const char *key_file, struct buffer *report,
                 const struct cancel *cancel, struct error *err)
{
    int rc;

    cluster_probe(volume->cluster, cancel);
    rc = change_file(volume, key_file, err);
    if (rc == 0)
        rc = meta_explain(volume->shared.meta, relabel_defer(volume->cluster, false), err);
    if (rc == 0)
        rc = volume_flush(volume, err);
    if (rc < 0)
        return rc;
    rc = relabel_now(volume->cluster, cancel, err);
    tell_file(volume, "The volume now opens with", report);
    if (tell_files_to_keep(volume, report))
        buffer_printf(report, "No other key file is needed here. A follower needs the one that it "
                              "has, until it gets a rekey too.\n");
    if (rc < 0)
        return error_prefix(err, "the labels keep the former key file for now");
    if (!volume->shared.follower && relabel_counts(volume->cluster).current == 0)
        return error_set(err, -EHOSTUNREACH,
                         "no label has the new key file, so a recovery needs the former one; bring "
                         "the nodes back and make them writable, then run this again");
    return volume_flush(volume, err);
}

int key_defer_to_labels(struct volume *volume, struct error *err)
{
    char *key_file = settings_get(&volume->shared.settings, "key_file");
    struct buffer wrapped = { 0 };
    int rc = meta_explain(volume->shared.meta, relabel_defer(volume->cluster, true), err);

    relabel_other_key(volume->cluster, &wrapped);
    if (rc == 0 && relabel_counts(volume->cluster).deferring &&
        keep_if_opened(volume, key_file, &wrapped))
        rc = key_store(volume, key_file, &wrapped, err);
    buffer_free(&wrapped);
    free(key_file);
    return rc;
}

void key_take_over(struct volume *volume, struct buffer *report, const struct cancel *cancel)
{
    struct buffer other = { 0 };

    if (!keyring_is_encrypted(volume->shared.keys))
        return;
    relabel_now(volume->cluster, cancel, NULL);
    relabel_other_key(volume->cluster, &other);
    tell_file(volume, "The volume opens with", report);
    if (tell_files_to_keep(volume, report))
        buffer_printf(report, "%s\n",
                      other.size > 0 ? "Some labels were for another key file, and have been "
                                       "rewritten for this one. 'liquidctl rekey' changes it again."
                                     : "That is the former writer's key file too.");
    buffer_free(&other);
}

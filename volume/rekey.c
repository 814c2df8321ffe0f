#include "volume/rekey.h"

#include "backend/keyfile.h"
#include "cluster/cluster.h"
#include "cluster/relabel.h"
#include "util/mem.h"
#include "util/text.h"
#include "volume/config.h"
#include "volume/parts.h"

/* The labels count as outdated before the key changes. A crash in between then asks for a key file
 * that is not needed, and never hides the need for one. */
static int store_key(struct volume *volume, const char *key_file, const struct buffer *wrapped,
                     struct error *err)
{
    int rc = keyfile_make_durable(key_file, volume->shared.dir, err);

    if (rc == 0)
        rc = meta_explain(volume->shared.meta, relabel_expect(volume->cluster, wrapped), err);
    return rc < 0 ? rc : config_store_key(volume->config, key_file, wrapped, err);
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

    if (keyfile_is_prompt(path))
        buffer_printf(report, "%s the passphrase that was typed. Without it the data is lost.\n",
                      words);
    else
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
        buffer_printf(
            report,
            "A recovery needs the former writer's key file, which is another one: keep "
            "that too. Then run 'liquidctl rekey TARGET FILE' with the file that is to stay.\n");
    else if (outdated > 0)
        buffer_printf(report,
                      "%u node%s still accept%s only the former key file. Keep that file until "
                      "'liquidctl status TARGET' no longer asks for it.\n",
                      outdated + away, plural(outdated + away), outdated + away == 1 ? "s" : "");
    else if (away > 0)
        buffer_printf(report,
                      "%u missing node%s still accept%s only the former key file. Keep that file "
                      "until 'liquidctl status TARGET' no longer asks for it.\n",
                      away, plural(away), away == 1 ? "s" : "");
    return outdated + away == 0;
}

static int change_file(struct volume *volume, const char *key_file, struct error *err)
{
    struct buffer wrapped = { 0 };
    int rc = choose_wrapped(volume, key_file, &wrapped, err);

    if (rc == 0)
        rc = store_key(volume, key_file, &wrapped, err);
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
        rc = store_key(volume, key_file, &wrapped, err);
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
                      other.size > 0
                          ? "Some labels were for another key file, and have been rewritten for "
                            "this one. 'liquidctl rekey TARGET FILE' changes it again."
                          : "That is the former writer's key file too.");
    buffer_free(&other);
}

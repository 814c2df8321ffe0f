#include "admin/dedup/command.h"

#include <inttypes.h>

#include "admin/dedup/pass.h"
#include "cluster/cluster.h"
#include "commit/publisher.h"
#include "meta/snapshots.h"
#include "meta/tree.h"
#include "repair/gc/collector.h"
#include "util/json.h"
#include "util/text.h"
#include "util/units.h"
#include "volume/files/files.h"

static int check_start(struct meta *meta, uint64_t ino, struct error *err)
{
    int rc;

    if (meta_is_read_only(ino))
        return error_set(err, -EROFS,
                         "that is in a snapshot; name a directory of the live tree, and the "
                         "snapshots of its files gain too");
    rc = meta_inode_get(meta, ino, &(struct inode){ 0 });
    return rc == -ENOENT ? error_set(err, rc, "it has been deleted") : meta_explain(meta, rc, err);
}

/* Only what is published can be shared. Which copy is safer must not rest on old records. */
static int prepare(struct volume *volume, struct job *job, struct error *err)
{
    int rc = files_check_writable(volume->files, err);

    if (rc == 0)
        rc = publisher_sync(volume->publisher, job, err);
    return rc < 0 ? rc
                  : cluster_survey(volume->cluster, true, false, &(struct survey){ 0 }, job, err);
}

static void tell_shared(const struct dedup_tally *tally, bool dry_run, struct buffer *text)
{
    if (tally->files == 0)
        buffer_printf(text, "Nothing %s shared.\n", dry_run ? "more can be" : "more was");
    else
        buffer_printf(text, "%" PRIu64 " file%s %s %s with equal files.\n", tally->files,
                      plural(tally->files),
                      dry_run             ? "would share"
                      : tally->files == 1 ? "now shares"
                                          : "now share",
                      units_size(tally->shared_bytes).text);
    if (tally->already_shared_bytes > 0)
        buffer_printf(text, "%s was shared already.\n",
                      units_size(tally->already_shared_bytes).text);
    if (tally->postponed_files > 0)
        buffer_printf(text,
                      "%" PRIu64 " equal file%s left for another run: the data is too new, or no "
                      "copy is as safe as the other now.\n",
                      tally->postponed_files, tally->postponed_files == 1 ? " is" : "s are");
    if (dry_run && tally->files > 0)
        buffer_printf(text, "That would free up to %s of the volume.\n",
                      units_size(tally->released_bytes).text);
    if (dry_run)
        buffer_printf(text, "Nothing was changed.\n");
}

static int free_space(struct volume *volume, const struct dedup_tally *tally,
                      struct collection *collected, struct buffer *text, struct job *job,
                      struct error *err)
{
    char reason[ERROR_MESSAGE_BYTES];
    int rc = publisher_sync(volume->publisher, job, err);

    if (rc == 0)
        rc = collector_run(volume->collector, false, collected, job, err);
    if (rc < 0)
        return error_prefix(err, "the files are shared, but their space is not freed yet");
    buffer_printf(
        text, "%s of the volume is no longer in use. Collecting garbage freed %s on the nodes.\n",
        units_size(tally->released_bytes).text, units_size(collected->freed_bytes).text);
    collector_reason(volume->collector, reason, sizeof(reason));
    if (reason[0])
        buffer_printf(text, "More will be freed: %s.\n", reason);
    return 0;
}

static void put_figures(json_t *reply, const struct dedup_tally *tally,
                        const struct collection *collected)
{
    json_put_count(reply, "files", tally->files);
    json_put_count(reply, "shared_bytes", tally->shared_bytes);
    json_put_count(reply, "already_shared_bytes", tally->already_shared_bytes);
    json_put_count(reply, "released_bytes", tally->released_bytes);
    json_put_count(reply, "freed_bytes", collected->freed_bytes);
    json_put_count(reply, "postponed_files", tally->postponed_files);
}

int dedup_command(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                  struct error *err)
{
    struct shared_state *shared = &volume->shared;
    const struct repair_env env = { shared,           shared->os,    shared->meta,
                                    volume->cluster,  volume->fence, volume->staging,
                                    volume->publisher };
    uint64_t ino = json_count_at(request, "inode");
    bool dry_run = json_flag_at(request, "dry-run");
    struct collection collected = { 0 };
    struct dedup_tally tally = { 0 };
    struct buffer text = { 0 };
    int rc = check_start(shared->meta, ino, err);

    if (rc == 0 && !dry_run)
        rc = prepare(volume, job, err);
    if (rc == 0)
        rc = dedup_pass(&env, ino, dry_run, &tally, job, err);
    if (rc < 0)
        return rc;
    tell_shared(&tally, dry_run, &text);
    if (!dry_run && tally.files > 0)
        rc = free_space(volume, &tally, &collected, &text, job, err);
    put_figures(reply, &tally, &collected);
    json_object_set_new(reply, "text", json_lines((const char *)text.data));
    buffer_free(&text);
    if (rc < 0 || tally.unreadable_files == 0)
        return rc;
    return error_set(
        err, -EIO, "%" PRIu64 " file%s could not be read, and stayed as before; run liquidfsck: %s",
        tally.unreadable_files, plural(tally.unreadable_files), tally.unreadable.message);
}

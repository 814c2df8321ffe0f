#include "admin/dedup/pass.h"

#include "admin/dedup/content.h"
#include "admin/subtree.h"
#include "meta/candidates.h"
#include "util/hash.h"
#include "util/mem.h"

#define SAMPLE_BYTES (16 * KIB)
#define SAMPLED_MIN_BYTES (256 * KIB) /* a smaller file costs hardly more to read whole */
#define FILL_STEPS 10
#define ATTEMPTS 3 /* while compaction moves a file's data */

struct dedup {
    const struct repair_env *env;
    bool dry_run;
    struct dedup_tally *tally;
    struct job *job;
    struct error *err;
    struct candidates *candidates;
    struct content_reader *reader;

    /* The file that the walk is in: */
    struct candidate_file file;
    uint64_t file_end;
    bool failed;
};

static int finish_file(struct dedup *dedup)
{
    int rc = dedup->file.size > 0 ? candidates_add(dedup->candidates, &dedup->file, dedup->err) : 0;

    dedup->failed = rc < 0;
    return rc;
}

/* The copy in the fuller object is preferred, so that the emptier one can go. */
static void begin_file(struct dedup *dedup, uint64_t ino, const struct extent *first)
{
    struct meta_object object;
    struct inode inode;

    dedup->file = (struct candidate_file){ .ino = ino };
    if (meta_inode_get(dedup->env->meta, ino, &inode) == 0)
        dedup->file.size = inode.size;
    if (meta_object_get(dedup->env->meta, first->object, &object) == 0 && object.size > 0)
        dedup->file.preference = (int64_t)(object.live_bytes * FILL_STEPS / object.size);
    job_progress(dedup->job, "listing files", ++dedup->tally->examined_files, 0);
}

static uint64_t hash_of_place(const struct extent *extent, uint64_t distance)
{
    const uint64_t place[] = { extent->offset + distance, extent->object,
                               extent->object_offset + distance };

    return hash64(place, sizeof(place), 0);
}

/* The terms cancel where one extent continues another, so it is the same however they are cut. */
static int note_extent(void *context, uint64_t ino, const struct extent *extent)
{
    struct dedup *dedup = context;
    int rc = 0;

    if (ino != dedup->file.ino || extent->offset < dedup->file_end) {
        rc = finish_file(dedup);
        begin_file(dedup, ino, extent);
    }
    dedup->file.layout += hash_of_place(extent, extent->length) - hash_of_place(extent, 0);
    dedup->file_end = extent->offset + extent->length;
    return rc;
}

static int list_files(struct dedup *dedup, uint64_t ino)
{
    int rc = subtree_walk(dedup->env->meta, ino, note_extent, dedup, job_cancel(dedup->job));

    if (rc == -EINTR)
        return error_set(dedup->err, rc, "interrupted");
    if (rc < 0)
        return dedup->failed ? rc : meta_explain(dedup->env->meta, rc, dedup->err);
    rc = finish_file(dedup);
    return rc < 0 ? rc
                  : candidates_drop_shared(dedup->candidates, &dedup->tally->already_shared_bytes,
                                           dedup->err);
}

/* A file that has changed or cannot be read is left as it is, and the pass goes on. */
static int leave_out(struct dedup *dedup, uint64_t ino, int rc)
{
    if (rc == -EINTR)
        return rc;
    if (rc != -ESTALE && dedup->tally->unreadable_files++ == 0)
        dedup->tally->unreadable = *dedup->err;
    return candidates_remove(dedup->candidates, ino, dedup->err);
}

static int refine(struct dedup *dedup, const struct candidate_file *file, uint64_t offset,
                  uint64_t length)
{
    uint64_t digest = 0;
    int rc = -ESTALE;

    for (int attempt = 0; rc == -ESTALE && attempt < ATTEMPTS; attempt++)
        rc = content_digest(dedup->reader, file->ino, offset, length, &digest, dedup->err);
    if (rc < 0)
        return leave_out(dedup, file->ino, rc);
    return candidates_set_digest(dedup->candidates, file->ino, digest, dedup->err);
}

/* From the middle, since files of one kind often begin and end alike. */
static int take_sample(struct dedup *dedup, const struct candidate_file *file)
{
    return file->size < SAMPLED_MIN_BYTES ? 0 : refine(dedup, file, file->size / 2, SAMPLE_BYTES);
}

/* Two files are cheaper to compare than to hash. */
static int take_hash(struct dedup *dedup, const struct candidate_file *file)
{
    return file->class_size > 2 ? refine(dedup, file, 0, file->size) : 0;
}

struct file_outcome {
    uint64_t shared_bytes;
    bool postponed;
};

static int merge_pairs(struct dedup *dedup, const struct file_comparison *comparison,
                       struct file_outcome *outcome)
{
    for (size_t i = 0; i < comparison->count; i++) {
        const struct range_pair *pair = &comparison->pairs[i];
        int rc = 0;

        if (cancelled(job_cancel(dedup->job)))
            return error_set(dedup->err, -EINTR, "interrupted");
        if (dedup->dry_run)
            dedup->tally->released_bytes += pair->other.length;
        else
            rc = merge_ranges(dedup->env, pair, &dedup->tally->released_bytes, dedup->err);
        if (rc == 0)
            outcome->shared_bytes += pair->other.length;
        else if (rc == -EAGAIN || rc == -ESTALE)
            outcome->postponed = true;
        else
            return rc;
    }
    return 0;
}

static int compare(struct dedup *dedup, struct file_comparison *comparison)
{
    int rc = -ESTALE;

    for (int attempt = 0; rc == -ESTALE && attempt < ATTEMPTS; attempt++) {
        uint64_t offset = comparison->offset;

        rc = content_compare(dedup->reader, comparison, dedup->err);
        comparison->offset = rc < 0 ? offset : comparison->offset;
    }
    return rc;
}

/* If the first of the class fails, the next takes its place for the files that follow. */
static int share_with_first(struct dedup *dedup, const struct candidate_file *file)
{
    struct file_comparison comparison = { .preferred = file->first,
                                          .other = file->ino,
                                          .size = file->size };
    struct file_outcome outcome = { 0 };
    int rc = 0, read = 0;

    while (rc == 0 && file->ino != file->first && comparison.offset < file->size) {
        read = compare(dedup, &comparison);
        if (read < 0 || comparison.differs)
            break;
        rc = merge_pairs(dedup, &comparison, &outcome);
    }
    free(comparison.pairs);
    dedup->tally->files += outcome.shared_bytes > 0;
    dedup->tally->shared_bytes += outcome.shared_bytes;
    dedup->tally->postponed_files += outcome.postponed;
    return read < 0 ? leave_out(dedup, comparison.failed, read) : rc;
}

static int run_stage(struct dedup *dedup, const char *label,
                     int (*visit)(struct dedup *dedup, const struct candidate_file *file))
{
    struct candidate_file file = { 0 };
    uint64_t done_bytes = 0, total_bytes;
    int rc = candidates_drop_unique(dedup->candidates, &total_bytes, dedup->err);

    while (rc == 0 && (rc = candidates_next(dedup->candidates, &file, dedup->err)) == 0 &&
           file.ino) {
        job_progress(dedup->job, label, MIN(done_bytes, total_bytes), total_bytes);
        rc = visit(dedup, &file);
        done_bytes += file.size;
    }
    return rc;
}

int dedup_pass(const struct repair_env *env, uint64_t ino, bool dry_run, struct dedup_tally *tally,
               struct job *job, struct error *err)
{
    struct dedup dedup = { env,
                           dry_run,
                           tally,
                           job,
                           err,
                           .candidates = candidates_new(env->meta),
                           .reader = content_reader_new(env, job_cancel(job)) };
    int rc;

    *tally = (struct dedup_tally){ 0 };
    rc = list_files(&dedup, ino);
    if (rc == 0)
        rc = run_stage(&dedup, "sampling files", take_sample);
    if (rc == 0)
        rc = run_stage(&dedup, "hashing files", take_hash);
    if (rc == 0)
        rc = run_stage(&dedup, "comparing files", share_with_first);
    content_reader_free(dedup.reader);
    candidates_free(dedup.candidates);
    return rc;
}

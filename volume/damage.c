#include "volume/damage.h"

#include <inttypes.h>

#include "cluster/cluster.h"
#include "meta/tree.h"
#include "policy/layout.h"
#include "repair/margin.h"
#include "util/mem.h"
#include "util/text.h"

#define BATCH 256

enum outlook {
    OUTLOOK_WHOLE,
    OUTLOOK_DOUBTFUL, /* only reading tells */
    OUTLOOK_DAMAGED,
};

struct check {
    struct volume *volume;
    enum scan_depth depth;
    struct damage_report *damage;
    struct job *job;
    struct group_state *groups;
    size_t group_count;
    uint32_t unlisted_nodes; /* up, and on record as having everything */
    struct table outlooks;   /* by cohort */
    struct table files;      /* the damaged ones */
    struct meta_object batch[BATCH];
    size_t batch_count;
};

static int note_outlook(void *context, const struct cohort *cohort)
{
    static enum outlook whole = OUTLOOK_WHOLE, doubtful = OUTLOOK_DOUBTFUL;
    struct check *check = context;
    const struct group_state *group =
        cluster_find_group(check->groups, check->group_count, cohort->group);
    struct margin margin = group ? margin_of(group, &cohort->missing) : (struct margin){ 0 };

    if (margin.readable && margin.nodes >= check->unlisted_nodes)
        table_put(&check->outlooks, cohort->id, &whole);
    else if (margin.reachable)
        table_put(&check->outlooks, cohort->id, &doubtful);
    return 0;
}

static int discard(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    (void)context, (void)offset, (void)data, (void)bytes;
    return 0;
}

/* Sets *reads. Fails only for a reason that says nothing about the object. */
static int try_reading(struct check *check, const struct meta_object *record, bool *reads,
                       struct error *err)
{
    struct volume *volume = check->volume;
    struct object_io io = volume_io(&volume->shared, job_cancel(check->job));
    struct object object = object_from_record(record);
    struct table *verified = &check->damage->verified;
    struct placement *placement;
    int rc;

    *reads = table_get(verified, load_le64(&record->name)) != NULL;
    if (*reads)
        return 0;
    rc = cluster_place(volume->cluster, record, &placement, err);
    if (rc < 0)
        return rc;
    rc = object_read(volume->shared.store, placement, &object, 0, object.size, discard, NULL, &io,
                     err);
    cluster_unplace(placement);
    *reads = rc == 0;
    if (*reads) {
        table_put(verified, load_le64(&record->name), verified);
        check->damage->read_bytes += object.size;
    }
    return rc == -EIO || rc == -EBADMSG ? 0 : rc;
}

static int note_example(void *context, const char *path)
{
    *(char **)context = text_escape(path, strlen(path));
    return 1;
}

static int note_file(void *context, uint64_t ino)
{
    struct check *check = context;
    size_t known = check->files.count;

    if (table_get(&check->files, ino))
        return 0;
    table_put(&check->files, ino, check);
    if (known < DAMAGE_EXAMPLES)
        meta_paths(check->volume->shared.meta, ino, note_example, &check->damage->examples[known]);
    return 0;
}

static int check_object(struct check *check, const struct meta_object *object, struct error *err)
{
    const enum outlook *known = table_get(&check->outlooks, object->cohort);
    enum outlook outlook = known ? *known : OUTLOOK_DAMAGED;
    struct meta *meta = check->volume->shared.meta;
    bool whole = outlook != OUTLOOK_DAMAGED;
    int rc = 0;

    if (object->class == CLASS_LOG || object->live_bytes == 0)
        return 0;
    if (whole && check->depth >= (outlook == OUTLOOK_WHOLE ? SCAN_READING : SCAN_LISTINGS))
        rc = try_reading(check, object, &whole, err);
    if (rc < 0 || whole)
        return rc;
    check->damage->damaged_objects++;
    return meta_explain(meta, meta_object_users(meta, object->id, note_file, check), err);
}

static int add_to_batch(void *context, const struct meta_object *object)
{
    struct check *check = context;

    check->batch[check->batch_count++] = *object;
    return 0;
}

static int check_objects(struct check *check, struct error *err)
{
    struct meta *meta = check->volume->shared.meta;
    struct meta_totals totals;
    uint64_t done = 0;
    int rc = meta_explain(meta, meta_totals(meta, &totals), err);

    for (check->batch_count = BATCH; rc == 0 && check->batch_count == BATCH;) {
        uint64_t after = check->batch[BATCH - 1].id;

        check->batch_count = 0;
        rc = meta_explain(meta, meta_objects(meta, after, BATCH, add_to_batch, check), err);
        for (size_t i = 0; rc == 0 && i < check->batch_count; i++) {
            job_progress(check->job, "checking the data", done++, totals.objects);
            rc = check_object(check, &check->batch[i], err);
        }
    }
    return rc;
}

uint32_t damage_missing_nodes(struct volume *volume)
{
    size_t count;
    struct peer *peers = cluster_peers(volume->cluster, &count);
    uint32_t missing = 0;

    for (size_t i = 0; i < count; i++)
        missing += peers[i].condition != CONDITION_UP &&
                   (peers[i].role == ROLE_MEMBER || peers[i].role == ROLE_LEAVING);
    free(peers);
    return missing;
}

static void forget_findings(struct damage_report *damage)
{
    for (size_t i = 0; i < DAMAGE_EXAMPLES; i++)
        free(damage->examples[i]);
    *damage =
        (struct damage_report){ .read_bytes = damage->read_bytes, .verified = damage->verified };
}

int damage_scan(struct volume *volume, enum scan_depth depth, struct damage_report *damage,
                struct job *job, struct error *err)
{
    struct survey survey = { 0 };
    struct check *check;
    int rc =
        depth == SCAN_RECORDS ? 0 : cluster_survey(volume->cluster, true, false, &survey, job, err);

    forget_findings(damage);
    if (rc < 0)
        return rc;
    check = xcalloc(1, sizeof(*check));
    check->volume = volume;
    check->depth = depth;
    check->damage = damage;
    check->job = job;
    check->unlisted_nodes = survey.failed;
    check->groups = cluster_groups(volume->cluster, &check->group_count);
    rc = meta_explain(volume->shared.meta, meta_cohorts(volume->shared.meta, note_outlook, check),
                      err);
    if (rc == 0)
        rc = check_objects(check, err);
    damage->damaged_files = check->files.count;
    damage->missing_nodes = damage_missing_nodes(volume);
    cluster_groups_free(check->groups, check->group_count);
    table_free(&check->outlooks);
    table_free(&check->files);
    free(check);
    return rc;
}

void damage_describe(const struct damage_report *damage, struct buffer *out)
{
    size_t shown = 0;

    buffer_printf(out, "%" PRIu64 " file%s may give I/O errors", damage->damaged_files,
                  plural(damage->damaged_files));
    for (size_t i = 0; i < DAMAGE_EXAMPLES; i++)
        if (damage->examples[i])
            buffer_printf(out, "%s%.120s", shown++ ? ", " : " (", damage->examples[i]);
    if (shown > 0)
        buffer_printf(out, "%s)", shown < damage->damaged_files ? ", ..." : "");
    if (damage->missing_nodes > 0)
        buffer_printf(out, " while %u node%s missing", damage->missing_nodes,
                      damage->missing_nodes == 1 ? " is" : "s are");
}

void damage_free(struct damage_report *damage)
{
    forget_findings(damage);
    table_free(&damage->verified);
}

#include "volume/damage.h"

#include <inttypes.h>

#include "cluster/cluster.h"
#include "meta/tree.h"
#include "policy/layout.h"
#include "repair/margin.h"
#include "util/mem.h"
#include "util/text.h"

#define BATCH 256

enum readability {
    READABLE,
    MAYBE_READABLE, /* only reading tells */
    UNREADABLE,
};

struct damage_scan {
    struct volume *volume;
    enum scan_depth depth;
    struct damage_report *damage;
    struct job *job;
    struct group_state *groups;
    size_t group_count;
    uint32_t unlisted_nodes; /* up, and on record as having everything */
    struct table cohorts;    /* the readability of each */
    struct table files;      /* the damaged ones */
    struct meta_object batch[BATCH];
    size_t batch_count;
};

static int judge_cohort(void *context, const struct cohort *cohort)
{
    static enum readability whole = READABLE, doubtful = MAYBE_READABLE;
    struct damage_scan *scan = context;
    const struct group_state *group =
        cluster_find_group(scan->groups, scan->group_count, cohort->group);
    struct margin margin = group ? margin_of(group, &cohort->missing) : (struct margin){ 0 };

    if (margin.readable && margin.nodes >= scan->unlisted_nodes)
        table_put(&scan->cohorts, cohort->id, &whole);
    else if (margin.reachable)
        table_put(&scan->cohorts, cohort->id, &doubtful);
    return 0;
}

static int discard(void *context, uint64_t offset, const uint8_t *data, size_t bytes)
{
    (void)context, (void)offset, (void)data, (void)bytes;
    return 0;
}

/* Sets *reads. Fails only for a reason that says nothing about the object. */
static int try_reading(struct damage_scan *scan, const struct meta_object *record, bool *reads,
                       struct error *err)
{
    struct volume *volume = scan->volume;
    struct object_io io = volume_io(&volume->shared, job_cancel(scan->job));
    struct object object = object_from_record(record);
    struct table *verified = &scan->damage->verified;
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
        scan->damage->read_bytes += object.size;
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
    struct damage_scan *scan = context;
    size_t known = scan->files.count;

    if (table_get(&scan->files, ino))
        return 0;
    table_put(&scan->files, ino, scan);
    if (known < DAMAGE_EXAMPLES)
        meta_paths(scan->volume->shared.meta, ino, note_example, &scan->damage->examples[known]);
    return 0;
}

static int check_object(struct damage_scan *scan, const struct meta_object *object,
                        struct error *err)
{
    const enum readability *known = table_get(&scan->cohorts, object->cohort);
    enum readability readability = known ? *known : UNREADABLE;
    struct meta *meta = scan->volume->shared.meta;
    bool whole = readability != UNREADABLE;
    int rc = 0;

    if (object->class == CLASS_LOG || object->live_bytes == 0)
        return 0;
    if (whole && scan->depth >= (readability == READABLE ? SCAN_READING : SCAN_LISTINGS))
        rc = try_reading(scan, object, &whole, err);
    if (rc < 0 || whole)
        return rc;
    scan->damage->damaged_objects++;
    return meta_explain(meta, meta_object_users(meta, object->id, note_file, scan), err);
}

static int add_to_batch(void *context, const struct meta_object *object)
{
    struct damage_scan *scan = context;

    scan->batch[scan->batch_count++] = *object;
    return 0;
}

static int check_objects(struct damage_scan *scan, struct error *err)
{
    struct meta *meta = scan->volume->shared.meta;
    struct meta_totals totals;
    uint64_t done = 0;
    int rc = meta_explain(meta, meta_totals(meta, &totals), err);

    for (scan->batch_count = BATCH; rc == 0 && scan->batch_count == BATCH;) {
        uint64_t after = scan->batch[BATCH - 1].id;

        scan->batch_count = 0;
        rc = meta_explain(meta, meta_objects(meta, after, BATCH, add_to_batch, scan), err);
        for (size_t i = 0; rc == 0 && i < scan->batch_count; i++) {
            job_progress(scan->job, "checking the data", done++, totals.objects);
            rc = check_object(scan, &scan->batch[i], err);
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
    uint64_t shortages = transport_shortages(volume->shared.transport);
    struct damage_scan *scan;
    int rc =
        depth == SCAN_RECORDS ? 0 : cluster_survey(volume->cluster, true, false, &survey, job, err);

    forget_findings(damage);
    if (rc < 0)
        return rc;
    scan = xcalloc(1, sizeof(*scan));
    scan->volume = volume;
    scan->depth = depth;
    scan->damage = damage;
    scan->job = job;
    scan->unlisted_nodes = survey.failed;
    scan->groups = cluster_groups(volume->cluster, &scan->group_count);
    rc = meta_explain(volume->shared.meta, meta_cohorts(volume->shared.meta, judge_cohort, scan),
                      err);
    if (rc == 0)
        rc = check_objects(scan, err);
    damage->damaged_files = scan->files.count;
    damage->missing_nodes = damage_missing_nodes(volume);
    cluster_groups_free(scan->groups, scan->group_count);
    table_free(&scan->cohorts);
    table_free(&scan->files);
    free(scan);
    return transport_check_shortages(volume->shared.transport, shortages, rc, err);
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

#include "admin/nodes/create.h"

#include "admin/nodes/outcome.h"
#include "commit/publisher.h"
#include "util/mem.h"
#include "util/units.h"
#include "volume/volume.h"

#define OCCUPIED_REMEDY                                                                            \
    "if you miss that volume's state directory, check that its disk is mounted, or rebuild it "    \
    "with 'liquidfsck --recover NEW-VOLUME NODE'. Otherwise use other nodes, or --force to erase " \
    "it for good"
#define RETRY_REMEDY                                                                               \
    "an earlier command that was making this VOLUME was killed. If that was mkfs on these nodes, " \
    "run this again with --force. If it was a recovery, run the recovery again instead"

static bool is_erasable(const struct candidate *candidate)
{
    return candidate->occupancy == OCCUPANCY_VOLUME || candidate->occupancy == OCCUPANCY_REMAINS;
}

static int check_occupants(const struct provision *provision, bool force, const char *remedy,
                           struct error *err)
{
    for (size_t i = 0; i < provision->count; i++) {
        const struct candidate *candidate = &provision->candidates[i];
        int rc =
            force && is_erasable(candidate) ? 0 : candidate_check_empty(candidate, remedy, err);

        if (rc < 0)
            return rc;
    }
    return 0;
}

static int compare_ids(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(struct id));
}

static void tell_of_erasure(const struct provision *provision, const struct first_nodes *first)
{
    struct id *volumes = xcalloc(provision->count, sizeof(*volumes));
    size_t count = 0;

    for (size_t i = 0; i < provision->count; i++) {
        const struct candidate *candidate = &provision->candidates[i];

        if (candidate->occupancy == OCCUPANCY_VOLUME)
            volumes[count] = candidate->volume;
        count += is_erasable(candidate);
    }
    qsort(volumes, count, sizeof(*volumes), compare_ids);
    for (size_t start = 0, end = 0; start < count; start = end) {
        while (end < count && id_equal(&volumes[end], &volumes[start]))
            end++;
        first->erasing(id_is_none(&volumes[start]) ? NULL : &volumes[start], end - start);
    }
    free(volumes);
}

static int inspect_nodes(struct provision *provision, const struct first_nodes *first,
                         const char *remedy, struct error *err)
{
    size_t count = first->addresses->count;
    char **lines = xcalloc(count, sizeof(*lines));
    int rc;

    for (size_t i = 0; i < count; i++)
        lines[i] = address_format(&first->addresses->items[i], true);
    rc = provision_inspect(provision, lines, count, err);
    for (size_t i = 0; i < count; i++)
        free(lines[i]);
    free(lines);
    if (rc == 0)
        rc = check_occupants(provision, first->erasing, remedy, err);
    if (rc < 0)
        return rc;
    return first->dry_run ? provision_pretend(provision, err) : provision_prepare(provision, err);
}

static int lay_out(struct proposal *proposal, const struct provision *provision, struct error *err)
{
    buffer_free(&proposal->report);
    return proposal->shape.survive.count > 0 ? proposal_weigh(proposal, provision, err) : 0;
}

/* Nothing is erased for a layout that is impossible, so that is first tried as if the volumes on
 * the nodes filled their disks alone. */
static int clear_and_lay_out(struct provision *provision, const struct first_nodes *first,
                             struct proposal *proposal, struct error *err)
{
    bool erases = false;
    int rc;

    for (size_t i = 0; i < provision->count; i++) {
        struct candidate *candidate = &provision->candidates[i];

        if (is_erasable(candidate))
            candidate->facts.free_bytes = candidate->facts.total_bytes;
        erases |= is_erasable(candidate);
    }
    rc = lay_out(proposal, provision, err);
    if (rc < 0 || !erases || first->dry_run)
        return rc;
    tell_of_erasure(provision, first);
    rc = provision_erase(provision, err);
    return rc < 0 ? rc : lay_out(proposal, provision, err);
}

static void report_space(const struct proposal *proposal, const struct provision *provision,
                         struct buffer *report)
{
    struct proposal_forecast forecast;
    uint64_t weighted_bytes;

    if (proposal->report.size > 0)
        buffer_printf(report, "%s", (const char *)proposal->report.data);
    proposal_forecast(proposal, provision, &forecast);
    weighted_bytes = outcome_weighted_bytes(proposal, provision, &forecast);
    if (weighted_bytes > 0)
        buffer_printf(report,
                      "  more space  --survive %u would give %s at the same margin; for a volume "
                      "that exists, run\n"
                      "              'liquidctl reshape --survive %u TARGET'\n",
                      forecast.counted.survived, units_size(weighted_bytes).text,
                      forecast.counted.survived);
}

static int publish(struct volume *volume, struct job *job, struct error *err)
{
    int rc = publisher_sync(volume->publisher, job, err);

    return rc < 0 || cancelled(job_cancel(job)) ? rc : volume_finish(volume, err);
}

int nodes_create(struct volume *volume, const struct first_nodes *first, struct job *job,
                 struct error *err)
{
    struct proposal proposal = { .shape = first->shape, .code = first->code };
    struct provision provision = { .cluster = volume->cluster, .job = job };
    const char *remedy = volume->shared.retried ? RETRY_REMEDY : OCCUPIED_REMEDY;
    int rc = inspect_nodes(&provision, first, remedy, err);

    if (rc == 0)
        rc = clear_and_lay_out(&provision, first, &proposal, err);
    if (rc == 0 && first->report)
        report_space(&proposal, &provision, first->report);
    if (rc == 0 && !first->dry_run)
        rc = provision_label(&provision, err);
    if (rc == 0)
        rc = membership_create(&provision, &proposal, err);
    if (rc == 0 && !first->dry_run)
        rc = publish(volume, job, err);
    if (cancelled(job_cancel(job)) && volume->shared.unfinished)
        rc = error_set(err, -EINTR, "interrupted");
    provision.kept |= rc == 0;
    provision_end(&provision);
    proposal_free(&proposal);
    return rc;
}

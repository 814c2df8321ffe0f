#include "admin/nodes/outcome.h"

#include <inttypes.h>

#include "policy/weights.h"
#include "staging/staging.h"
#include "util/text.h"
#include "util/units.h"

#define CLEARLY_MORE 1.03

void outcome_forecast(struct command *command, const struct proposal *proposal, struct outcome *out)
{
    struct proposal unchanged = proposal_unchanged(command->cluster);

    out->code_before = unchanged.code;
    out->survive_before = unchanged.shape.survive;
    out->code = proposal->code;
    proposal_forecast(&unchanged, &(struct provision){ .cluster = command->cluster }, &out->before);
    proposal_forecast(proposal, &command->provision, &out->after);
    out->weighted_bytes = outcome_weighted_bytes(proposal, &command->provision, &out->after);
    proposal_free(&unchanged);
}

/* A move needs room for the last object on both sides, and what is staged must follow. */
int outcome_check_room(struct command *command, const struct outcome *outcome, struct error *err)
{
    const struct space_forecast *space = &outcome->after.space;
    uint64_t kept_bytes =
        MIN(2 * space->stored_bytes, staging_reserved_bytes(command->volume->staging));
    struct staging_status staging;
    int64_t short_bytes;

    staging_status(command->volume->staging, &staging);
    short_bytes = (int64_t)(staging.staged_bytes + kept_bytes) - space->free_bytes;
    if (!space->tightest || short_bytes <= 0 || outcome->after.unchanged)
        return 0;
    return error_set(
        err, -ENOSPC,
        "%u nodes at k = %u would not have room for the data: %s of space would be lacking, as %s "
        "has too little; delete files and run 'liquidctl gc TARGET', or use more or larger nodes",
        outcome->after.node_count, outcome->code.k, units_size((uint64_t)short_bytes).text,
        space->tightest);
}

static bool is_clearly_more(uint64_t bytes, uint64_t than_bytes)
{
    return (double)bytes > CLEARLY_MORE * (double)than_bytes;
}

uint64_t outcome_weighted_bytes(const struct proposal *proposal, const struct provision *provision,
                                const struct proposal_forecast *forecast)
{
    struct proposal weighted = { .shape = proposal->shape, .leavers = proposal->leavers };
    struct proposal_forecast gain = { 0 };

    weighted.shape.survive = (struct survive){ .count = forecast->counted.survived };
    if (proposal->shape.survive.count == 0 && weighted.shape.survive.count > 0 &&
        forecast->space.tightest && proposal_weigh(&weighted, provision, NULL) == 0)
        proposal_forecast(&weighted, provision, &gain);
    weighted.leavers = (struct table){ 0 };
    proposal_free(&weighted);
    return is_clearly_more(gain.space.total_bytes, forecast->space.total_bytes)
               ? gain.space.total_bytes
               : 0;
}

/* A weighted code's fragments say nothing of how many nodes it survives. */
static uint32_t losses_of(const struct code *code, const struct proposal_forecast *forecast)
{
    return forecast->weighted ? forecast->counted.survived : code_tolerance(code);
}

static void tell_of_code(struct command *command, const struct outcome *outcome)
{
    const struct code *code = &outcome->code, *former = &outcome->code_before;
    const struct proposal_forecast *after = &outcome->after;
    uint32_t losses = losses_of(code, after);
    struct buffer *text = &command->text;

    buffer_printf(text,
                  "The code %s %s (%u, %u): %.2f bytes stored per byte, and any %u %s%s may be "
                  "lost.\nIt %s %s (%u, %u): %.2f, and %u.\n",
                  command->dry_run ? "would be" : "is now", code_name(code), code->n, code->k,
                  (double)code->n / code->k, losses,
                  after->weighted && after->sharing.fatal == 0 ? "disk" : "node", plural(losses),
                  command->dry_run ? "is" : "was", code_name(former), former->n, former->k,
                  (double)former->n / former->k, losses_of(former, &outcome->before));
    if (after->sharing.disks < after->node_count && after->sharing.disks > 1)
        buffer_printf(text, "The nodes share %u disks, of which any %u may be lost.\n",
                      after->sharing.disks, after->sharing.survived);
    if (after->nodes_down > 0)
        buffer_printf(text,
                      "%u of its nodes %s not up. Bring those back, or if they are gone for good, "
                      "replace or remove them.\n",
                      after->nodes_down, after->nodes_down == 1 ? "is" : "are");
}

static void tell_of_space(struct command *command, const struct proposal *proposal,
                          const struct outcome *outcome)
{
    const struct space_forecast *before = &outcome->before.space, *after = &outcome->after.space;
    struct buffer *text = &command->text;

    if (!after->tightest)
        return;
    buffer_printf(text, "The space %s %s, of which %s is free. It %s %s.\n",
                  command->dry_run ? "would be" : "is now", units_size(after->total_bytes).text,
                  units_size((uint64_t)MAX(after->free_bytes, 0)).text,
                  command->dry_run ? "is" : "was",
                  before->tightest ? units_size(before->total_bytes).text : "unknown");
    if (outcome->after.node_count > outcome->before.node_count &&
        (double)after->total_bytes < 1.001 * (double)before->total_bytes)
        buffer_printf(text, "So the new nodes gain no space.\n");
    if (proposal->report.size > 0)
        buffer_printf(text, "%s", (const char *)proposal->report.data);
    if (outcome->weighted_bytes > 0)
        buffer_printf(text,
                      "'liquidctl reshape --survive %u TARGET' would give %s at the same margin.\n",
                      outcome->after.counted.survived, units_size(outcome->weighted_bytes).text);
}

static void tell_of_moves(struct command *command, const struct proposal_forecast *after)
{
    const char *will = command->dry_run ? "would" : "will";
    struct buffer *text = &command->text;

    if (after->rebuilt_bytes > 0)
        buffer_printf(text, "%s of fragments %s be rebuilt.\n",
                      units_size(after->rebuilt_bytes).text, will);
    if (after->moving.objects > 0)
        buffer_printf(text,
                      "%" PRIu64 " object%s (%s) %s move in the background; 'liquidctl repair "
                      "TARGET' finishes the move now.\n",
                      after->moving.objects, plural(after->moving.objects),
                      units_size(after->moving.bytes).text, will);
    else if (after->rebuilt_bytes == 0 || after->staying.objects == 0)
        buffer_printf(text, "Nothing has to move.\n");
    if (after->staying.objects > 0)
        buffer_printf(text,
                      "%" PRIu64 " object%s (%s) %s move only when repair reads %s, or when "
                      "the space is needed.\n",
                      after->staying.objects, plural(after->staying.objects),
                      units_size(after->staying.bytes).text, will,
                      after->staying.objects == 1 ? "it" : "them");
}

void outcome_tell(struct command *command, const struct proposal *proposal,
                  const struct outcome *outcome)
{
    struct survive before = outcome->survive_before;

    tell_of_code(command, outcome);
    if (before.count > 0 && proposal->shape.survive.count == 0)
        buffer_printf(&command->text,
                      "With --k, each node holds one slot, and %s %u is given up.\n",
                      survive_option(before), before.count);
    tell_of_space(command, proposal, outcome);
    tell_of_moves(command, &outcome->after);
}

#include "policy/narrow.h"

#include <math.h>

#include "codec/codec.h"
#include "policy/bound.h"
#include "util/clock.h"

#define MIN_BURST_SURVIVAL 0.999

static struct narrow_code assess(const struct repair_plan *wide, uint32_t n, uint32_t k)
{
    const struct plan_request *volume = &wide->request;
    uint32_t wide_r = volume->n - volume->k, limit = n - k;
    double life_ms = (double)volume->node_life_ms;
    double wait_ms = (double)wide->lost_after_ms + plan_assumed_pass_ms(volume->node_life_ms);
    struct narrow_code code = { .n = n, .k = k, .groups = (uint32_t)div_round_up(volume->n, n) };

    code.burst_survival =
        fmax(1 - code.groups * bound_burst_chance(volume->n, 2 * wide_r / 3, n, limit), 0);
    if (wide->limit < wide->tolerance)
        limit -= MIN(limit, (uint32_t)div_round_up(n * volume->largest_domain, volume->n));
    code.mttdl_years = bound_fixed(n, limit, wait_ms / life_ms) * (life_ms / YEAR_MS) / code.groups;
    return code;
}

bool narrow_choose(const struct repair_plan *wide, uint32_t k, struct narrow_code *out)
{
    for (uint32_t n = k + 1; n <= MIN(wide->request.n / 2, CODEC_REED_SOLOMON_MAX_N); n++) {
        *out = assess(wide, n, k);
        if (out->mttdl_years >= wide->request.goal_years &&
            out->burst_survival >= MIN_BURST_SURVIVAL)
            return true;
    }
    return false;
}

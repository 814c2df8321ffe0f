#include "sim/meter.h"

#include <math.h>

#include "util/mem.h"

#define BINS_PER_OCTAVE 256
#define LOWEST_OCTAVE (-40)
#define OCTAVES 140
#define BINS (OCTAVES * BINS_PER_OCTAVE)
#define MAX_STEPS 20000

struct sim_meter {
    double rate, held_ms;           /* the current step, which is not counted yet */
    double total[SIM_WEIGHT_COUNT]; /* ms, and their product with the rate */
    struct {
        double weight[SIM_WEIGHT_COUNT], highest_rate;
    } bins[BINS];

    double from_ms, span_ms;
    size_t step_count;
    struct sim_point steps[MAX_STEPS + 1]; /* one more for the end of the last */
};

struct sim_meter *sim_meter_new(double from_ms, double span_ms)
{
    struct sim_meter *meter = xcalloc(1, sizeof(*meter));

    meter->from_ms = from_ms;
    meter->span_ms = span_ms;
    return meter;
}

void sim_meter_free(struct sim_meter *meter)
{
    free(meter);
}

static size_t bin_of(double rate)
{
    double bin = rate > 0 ? (log2(rate) - LOWEST_OCTAVE) * BINS_PER_OCTAVE : 0;

    return (size_t)MIN(MAX(bin, 0), BINS - 1);
}

static void keep_step(struct sim_meter *meter)
{
    double start_ms = meter->total[SIM_BY_TIME] - meter->from_ms,
           end_ms = start_ms + meter->held_ms;

    if (end_ms <= 0 || start_ms >= meter->span_ms || meter->step_count == MAX_STEPS)
        return;
    meter->steps[meter->step_count++] = (struct sim_point){ fmax(start_ms, 0), meter->rate };
    meter->steps[meter->step_count] =
        (struct sim_point){ fmin(end_ms, meter->span_ms), meter->rate };
}

static void end_step(struct sim_meter *meter)
{
    const double weights[] = { meter->held_ms, meter->held_ms * meter->rate };
    size_t bin = bin_of(meter->rate);

    if (meter->held_ms <= 0)
        return;
    keep_step(meter);
    for (int i = 0; i < SIM_WEIGHT_COUNT; i++) {
        meter->bins[bin].weight[i] += weights[i];
        meter->total[i] += weights[i];
    }
    meter->bins[bin].highest_rate = MAX(meter->bins[bin].highest_rate, meter->rate);
    meter->held_ms = 0;
}

void sim_meter_add(struct sim_meter *meter, double rate, double span_ms)
{
    if (span_ms <= 0)
        return;
    if (rate != meter->rate) {
        end_step(meter);
        meter->rate = rate;
    }
    meter->held_ms += span_ms;
}

double sim_meter_mean(struct sim_meter *meter)
{
    end_step(meter);
    return meter->total[SIM_BY_TIME] > 0 ? meter->total[SIM_BY_BYTES] / meter->total[SIM_BY_TIME]
                                         : 0;
}

double sim_meter_percentile(struct sim_meter *meter, enum sim_weight weight, double share)
{
    double above = 0;

    end_step(meter);
    for (size_t bin = BINS; bin-- > 0;) {
        above += meter->bins[bin].weight[weight];
        if (above > (1 - share) * meter->total[weight])
            return meter->bins[bin].highest_rate;
    }
    return 0;
}

const struct sim_point *sim_meter_steps(struct sim_meter *meter, size_t *count)
{
    end_step(meter);
    *count = meter->step_count + (meter->step_count > 0);
    return meter->steps;
}

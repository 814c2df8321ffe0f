#include "sim/chart.h"

#include <assert.h>
#include <math.h>
#include <stdio.h>

#include "sim/forecast.h"
#include "util/clock.h"
#include "util/mem.h"

/* Default windows, in node failures: few enough to tell bursts apart, or else several cycles. */
#define BURSTS_IN_WINDOW 30.0
#define FAILURES_IN_WINDOW 2680.0
#define LIVES_IN_WINDOW 10.0

#define CURVE_STEPS_PER_DECADE 40
#define CURVE_DECADES 8

double sim_window_ms(const struct sim_options *options)
{
    const struct sim_scenario *scenario = &options->scenario;
    double life_ms = (double)scenario->node_life_ms;

    if (options->window_ms > 0)
        return (double)options->window_ms;
    if (scenario->policy == SIM_REACTIVE || options->versus_n > 0 ||
        (scenario->policy == SIM_REGULATED && sim_scenario_plan(scenario).prompt))
        return BURSTS_IN_WINDOW * life_ms / scenario->nodes;
    return life_ms * fmin(FAILURES_IN_WINDOW / scenario->nodes, LIVES_IN_WINDOW);
}

static struct sim_series *add_series(struct sim_charts *charts, struct sim_series series,
                                     const char *name)
{
    assert(charts->count < SIM_MAX_SERIES);
    snprintf(series.name, sizeof(series.name), "%s", name);
    charts->series[charts->count] = series;
    return &charts->series[charts->count++];
}

static void add_point(struct sim_series *series, double x, double y)
{
    series->points =
        xgrow(series->points, &series->capacity, series->count + 1, sizeof(*series->points));
    series->points[series->count++] = (struct sim_point){ x, y };
}

static void add_level(struct sim_charts *charts, enum sim_chart chart, const char *name, double y)
{
    struct sim_series *level;
    double low = INFINITY, high = -INFINITY;

    for (const struct sim_series *s = charts->series; s < charts->series + charts->count; s++) {
        for (size_t i = 0; i < s->count && s->chart == chart; i++) {
            low = fmin(low, s->points[i].x);
            high = fmax(high, s->points[i].x);
        }
    }
    level = add_series(charts, (struct sim_series){ .chart = chart, .shape = SIM_LEVEL }, name);
    add_point(level, low, y);
    add_point(level, high, y);
}

static void add_rate(struct sim_charts *charts, const struct sim_scenario *scenario,
                     const struct sim_result *result)
{
    struct sim_series *series = add_series(charts, (struct sim_series){ .chart = SIM_CHART_RATE },
                                           sim_label(scenario).text);
    size_t count;
    const struct sim_point *steps = sim_meter_steps(result->meter, &count);

    for (size_t i = 0; i < count; i++)
        add_point(series, steps[i].x / DAY_MS, steps[i].y);
}

static void add_queue(struct sim_charts *charts, const char *name, uint32_t n, const double *shares)
{
    struct sim_series *series =
        add_series(charts, (struct sim_series){ .chart = SIM_CHART_QUEUE }, name);
    double position = 0, left = n;

    for (uint32_t missing = 0; missing <= n; missing++) {
        if (shares[missing] <= 0)
            continue;
        left = n - missing;
        add_point(series, fmin(position, 1), left);
        position += shares[missing];
    }
    add_point(series, 1, left);
}

/* From a quarter of the forecast's rate until the MTTDL is far beyond the goal or stops rising. */
static void add_mttdl(struct sim_charts *charts, const struct sim_scenario *scenario)
{
    struct sim_series *series =
        add_series(charts, (struct sim_series){ .chart = SIM_CHART_MTTDL, .shape = SIM_CURVE },
                   sim_label(scenario).text);
    struct sim_forecast forecast = sim_forecast(scenario);
    double enough_years = fmax(scenario->goal_years * 1e6, forecast.mttdl_years), years = 0;

    for (int step = 0; step <= CURVE_DECADES * CURVE_STEPS_PER_DECADE; step++) {
        double rate = forecast.rate / 4 * pow(10, (double)step / CURVE_STEPS_PER_DECADE);
        double before = years;

        years = sim_mttdl_years(scenario, &forecast.plan, rate);
        add_point(series, rate, years);
        if (years > enough_years || (rate > 4 * forecast.rate && years < before * 1.01))
            break;
    }
}

static void add_mttdl_chart(struct sim_charts *charts, const struct sim_scenario *scenario,
                            const struct sim_scenario *versus, const struct sim_result *result)
{
    add_mttdl(charts, scenario);
    if (versus)
        add_mttdl(charts, versus);
    if (result && result->losses > 0 && scenario->rate > 0)
        add_point(add_series(charts,
                             (struct sim_series){ .chart = SIM_CHART_MTTDL, .shape = SIM_MARK },
                             "simulated"),
                  scenario->rate, sim_result_mttdl_years(result));
    add_level(charts, SIM_CHART_MTTDL, "goal", scenario->goal_years);
}

/* The small code meets the same failures, for just long enough to fill the window. */
static void add_versus_rate(struct sim_charts *charts, struct sim_scenario versus, double window_ms)
{
    struct sim_result result;

    versus.years = fmin(versus.years, ((double)versus.node_life_ms + window_ms) / YEAR_MS);
    versus.max_losses = 0;
    result = sim_run(&versus, window_ms);
    add_rate(charts, &versus, &result);
    sim_result_free(&result);
}

void sim_charts_make(const struct sim_options *options, const struct sim_result *result,
                     struct sim_charts *charts)
{
    const struct sim_scenario *scenario = &options->scenario;
    struct sim_scenario small, *versus = NULL;

    charts->count = 0;
    if (options->versus_n > 0) {
        small = sim_scenario_small(scenario, options->versus_n, options->versus_k);
        small.rate = sim_forecast(&small).rate;
        versus = &small;
    }
    if (result && options->charts[SIM_CHART_RATE]) {
        add_rate(charts, scenario, result);
        if (versus)
            add_versus_rate(charts, *versus, sim_window_ms(options));
    }
    if (result && options->charts[SIM_CHART_QUEUE]) {
        add_queue(charts, "one moment", scenario->n, result->shares);
        add_queue(charts, "the worst moment", scenario->n, result->worst_shares);
        add_level(charts, SIM_CHART_QUEUE, "needed", scenario->n - result->plan.tolerance);
    }
    if (options->charts[SIM_CHART_MTTDL])
        add_mttdl_chart(charts, scenario, versus, result);
}

void sim_charts_free(struct sim_charts *charts)
{
    for (size_t i = 0; i < charts->count; i++)
        free(charts->series[i].points);
}

void sim_charts_print_csv(const struct sim_charts *charts)
{
    puts("chart,series,days,queue_position,rate_bytes_per_second,fragments_left,mttdl_years");
    for (const struct sim_series *s = charts->series; s < charts->series + charts->count; s++) {
        for (const struct sim_point *point = s->points; point < s->points + s->count; point++) {
            printf("%s,\"%s\",", sim_chart_names[s->chart], s->name);
            if (s->chart == SIM_CHART_RATE)
                printf("%.9g,,%.9g,,\n", point->x, point->y);
            else if (s->chart == SIM_CHART_QUEUE)
                printf(",%.9g,,%.9g,\n", point->x, point->y);
            else
                printf(",,%.9g,,%.9g\n", point->x, point->y);
        }
    }
}

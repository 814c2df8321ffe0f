#include "sim/report.h"

#include <inttypes.h>
#include <math.h>
#include <stdio.h>

#include "sim/forecast.h"
#include "sim/poisson.h"
#include "util/clock.h"
#include "util/json.h"
#include "util/text.h"
#include "util/units.h"

#define SMALL_RISK 1e-10

static const struct {
    uint32_t n, k;
} small_codes[] = { { 3, 1 }, { 9, 6 }, { 14, 10 }, { 18, 15 }, { 24, 20 } };

/* Another way to run the same nodes, at the rate that meets the same goal. */
struct alternative {
    struct sim_scenario scenario;
    struct sim_forecast forecast;
};

struct plan_report {
    struct sim_forecast forecast;
    struct sim_remedies remedies;
    struct alternative alternatives[2 + ARRAY_COUNT(small_codes)];
    size_t alternative_count;
};

struct sim_label sim_label(const struct sim_scenario *scenario)
{
    const char *policy = sim_policy_names[scenario->policy];
    struct sim_label label;

    if (scenario->k == 1)
        snprintf(label.text, sizeof(label.text), "%u copies %s", scenario->n, policy);
    else
        snprintf(label.text, sizeof(label.text), "(%u, %u) %s", scenario->n, scenario->k, policy);
    return label;
}

static void consider(struct plan_report *outlook, struct sim_scenario scenario)
{
    outlook->alternatives[outlook->alternative_count++] =
        (struct alternative){ scenario, sim_forecast(&scenario) };
}

static void look_ahead(const struct sim_scenario *scenario, struct plan_report *outlook)
{
    struct sim_scenario wide = *scenario;

    *outlook = (struct plan_report){ .forecast = sim_forecast(scenario) };
    if (!outlook->forecast.goal_met)
        outlook->remedies = sim_find_remedies(scenario);

    wide.n = scenario->nodes;
    wide.k = (uint32_t)((uint64_t)scenario->k * scenario->nodes / scenario->n);
    wide.rate = wide.target = 0;
    wide.daemon = false;
    for (wide.policy = SIM_FIXED; wide.policy <= SIM_REGULATED; wide.policy++)
        consider(outlook, wide);
    for (size_t i = 0; i < ARRAY_COUNT(small_codes); i++) {
        if (small_codes[i].n <= scenario->nodes)
            consider(outlook, sim_scenario_small(scenario, small_codes[i].n, small_codes[i].k));
    }
}

static bool is_lazy_regulator(const struct sim_scenario *scenario, const struct repair_plan *plan)
{
    return scenario->policy == SIM_REGULATED && !plan->prompt;
}

static struct units_text span_text(double ms)
{
    return units_years(ms / YEAR_MS);
}

static struct units_text data_text(const struct sim_scenario *scenario)
{
    double bytes = sim_data_bytes(scenario);
    struct units_text text;

    if (bytes < 0x1p63)
        return units_size((uint64_t)bytes);
    snprintf(text.text, sizeof(text.text), "%.0f EiB", bytes / 0x1p60);
    return text;
}

static const char *domain_verdict(const struct sim_scenario *scenario,
                                  const struct repair_plan *plan)
{
    if (sim_slots_per_domain(scenario) > plan->tolerance)
        return "losing one loses data, which the formulas leave out";
    if (plan->prompt || scenario->policy == SIM_REACTIVE)
        return "losing one is survived only if little else is missing";
    return "repair keeps room for losing one";
}

static void print_setting(const struct sim_scenario *scenario, const struct repair_plan *plan)
{
    printf("cluster:  %u nodes of %s that live %s; %s of data\n", scenario->nodes,
           units_size((uint64_t)scenario->node_bytes).text,
           units_duration(scenario->node_life_ms).text, data_text(scenario).text);
    printf("code:     %s; an object survives %u missing fragment%s\n", sim_label(scenario).text,
           plan->tolerance, plural(plan->tolerance));
    if (plan->lost_after_ms > 0)
        printf("timer:    a node is lost after %s\n", units_duration(plan->lost_after_ms).text);
    else
        printf("timer:    none; a failure is known at once\n");
    if (scenario->domain_size > 1)
        printf("domains:  %u nodes each; %s\n", scenario->domain_size,
               domain_verdict(scenario, plan));
    if (is_lazy_regulator(scenario, plan))
        printf("target:   %.3g missing fragments at repair, and a limit of %u\n", plan->target,
               plan->limit);
    else if (scenario->policy == SIM_REGULATED)
        printf("target:   none; a volume like this repairs promptly\n");
}

static void print_remedies(const struct sim_remedies *remedies)
{
    /* A little more, since it is shown rounded. */
    if (remedies->rate > 0)
        printf("          --rate '%s' would meet it\n", units_rate(remedies->rate * 1.005).text);
    if (remedies->k > 0)
        printf("          --k %u would meet it\n", remedies->k);
    if (remedies->nodes > 0)
        printf("          --nodes %u --k %u would meet it\n", remedies->nodes,
               remedies->k_for_nodes);
    if (remedies->rate == 0 && remedies->k == 0 && remedies->nodes == 0)
        printf("          no rate or k meets it; shorten --lost-after or lower --durability\n");
}

static void print_alternatives(const struct plan_report *outlook)
{
    static const char format[] = "  %-24s %8s %10s %14s\n";

    printf("\nWhat meets the goal on these nodes:\n");
    printf(format, "code and repair", "raw/data", "timer", "peak rate");
    for (size_t i = 0; i < outlook->alternative_count; i++) {
        const struct sim_scenario *scenario = &outlook->alternatives[i].scenario;
        const struct sim_forecast *forecast = &outlook->alternatives[i].forecast;
        int64_t timer_ms = forecast->plan.lost_after_ms;
        char expansion[16];

        snprintf(expansion, sizeof(expansion), "%.2f", (double)scenario->n / scenario->k);
        printf(format, sim_label(scenario).text, expansion,
               timer_ms > 0 ? units_duration(timer_ms).text : "none",
               forecast->goal_met ? units_rate(forecast->peak_rate).text : "out of reach");
    }
}

static void print_plan(const struct sim_options *options, const struct plan_report *outlook)
{
    const struct sim_scenario *scenario = &options->scenario;
    const struct sim_forecast *forecast = &outlook->forecast;

    print_setting(scenario, &forecast->plan);
    printf("rate:     %s", units_rate(forecast->rate).text);
    if (is_lazy_regulator(scenario, &forecast->plan))
        printf(" nominal, %s at most", units_rate(forecast->peak_rate).text);
    else if (scenario->policy == SIM_REGULATED && scenario->rate == 0 && forecast->goal_met)
        printf(" is enough, though prompt repair takes all that it can get");
    else if (scenario->policy == SIM_REACTIVE)
        printf(", in bursts of %s", span_text(forecast->burst_ms).text);
    printf("\ncycle:    %s to repair everything once\n", span_text(forecast->cycle_ms).text);
    if (options->plain)
        printf("odds:     %s of losing data in ten years\n",
               units_odds(forecast->mttdl_years).text);
    else
        printf("MTTDL:    %s %s\n", scenario->policy == SIM_REACTIVE ? "about" : "at least",
               units_years(forecast->mttdl_years).text);
    if (options->plain && !options->goal_is_given)
        return;
    printf("goal:     %s, which is %s\n",
           (options->plain ? units_odds : units_years)(scenario->goal_years).text,
           forecast->goal_met ? "met" : "not met");
    if (!forecast->goal_met)
        print_remedies(&outlook->remedies);
    print_alternatives(outlook);
}

static json_t *setting_json(const struct sim_scenario *scenario, const struct repair_plan *plan)
{
    bool lazy = is_lazy_regulator(scenario, plan);
    json_t *object = json_object(), *code = json_put_object(object, "code");

    json_put_count(code, "n", scenario->n);
    json_put_count(code, "k", scenario->k);
    json_put_count(object, "nodes", scenario->nodes);
    json_put_text(object, "policy", sim_policy_names[scenario->policy]);
    json_put_real(object, "data_bytes", sim_data_bytes(scenario));
    json_put_real(object, "lost_after_seconds", (double)plan->lost_after_ms / SECOND_MS);
    json_put_count(object, "tolerance", plan->tolerance);
    json_put_count(object, "limit", plan->limit);
    json_put_real(object, "target", lazy ? plan->target : NAN);
    json_object_set_new(object, "prompt", json_boolean(scenario->policy != SIM_FIXED && !lazy));
    return object;
}

static json_t *forecast_json(const struct sim_scenario *scenario,
                             const struct sim_forecast *forecast)
{
    json_t *object = setting_json(scenario, &forecast->plan);

    json_put_real(object, "rate_bytes_per_second", forecast->rate);
    json_put_real(object, "peak_rate_bytes_per_second", forecast->peak_rate);
    json_put_real(object, "cycle_days", forecast->cycle_ms / DAY_MS);
    if (scenario->policy == SIM_REACTIVE)
        json_put_real(object, "burst_hours", forecast->burst_ms / HOUR_MS);
    json_put_real(object, "mttdl_years", forecast->mttdl_years);
    json_object_set_new(object, "goal_met", json_boolean(forecast->goal_met));
    return object;
}

static json_t *plan_json(const struct sim_scenario *scenario, const struct plan_report *outlook)
{
    const struct sim_remedies *remedies = &outlook->remedies;
    json_t *object = forecast_json(scenario, &outlook->forecast);
    json_t *fixes, *alternatives;

    json_put_real(object, "goal_years", scenario->goal_years);
    json_put_real(object, "unrepaired_days",
                  sim_unrepaired_ms(&outlook->forecast.plan, SMALL_RISK) / DAY_MS);
    fixes = json_put_object(object, "remedies");
    if (remedies->rate > 0)
        json_put_real(fixes, "rate_bytes_per_second", remedies->rate);
    if (remedies->k > 0)
        json_put_count(fixes, "k", remedies->k);
    if (remedies->nodes > 0)
        json_put_count(fixes, "nodes", remedies->nodes);
    alternatives = json_put_array(object, "alternatives");
    for (size_t i = 0; i < outlook->alternative_count; i++)
        json_array_append_new(alternatives, forecast_json(&outlook->alternatives[i].scenario,
                                                          &outlook->alternatives[i].forecast));
    return object;
}

/* With more digits than json_print(), so that a rate can be given back as --rate. */
static void print_json(json_t *object)
{
    json_dumpf(object, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(15));
    putchar('\n');
    json_decref(object);
}

void sim_report_plan(const struct sim_options *options)
{
    const struct sim_scenario *scenario = &options->scenario;
    struct plan_report outlook;

    look_ahead(scenario, &outlook);
    if (options->json)
        print_json(plan_json(scenario, &outlook));
    else
        print_plan(options, &outlook);
}

static void print_run(const struct sim_scenario *scenario, const struct sim_result *result)
{
    struct sim_interval losses = sim_poisson_interval(result->losses);

    print_setting(scenario, &result->plan);
    printf("run:      %s with seed %" PRIu64 "; %" PRIu64 " node%s lost\n",
           units_years(result->years).text, scenario->seed, result->node_losses,
           plural(result->node_losses));
    printf("rate:     mean %s; 99%% of the time at most %s, 99.99%% at most %s\n",
           units_rate(sim_meter_mean(result->meter)).text,
           units_rate(sim_meter_percentile(result->meter, SIM_BY_TIME, 0.99)).text,
           units_rate(sim_meter_percentile(result->meter, SIM_BY_TIME, 0.9999)).text);
    printf("worst:    an object lacked %u fragment%s\n", result->most_missing,
           plural(result->most_missing));
    printf("losses:   %" PRIu64 " (95%% confidence: %.1f to %.1f)\n", result->losses, losses.low,
           losses.high);
    if (result->losses == 0)
        printf("MTTDL:    above %s (95%% confidence); 'liquidsim plan' bounds it\n",
               units_years(result->years / losses.high).text);
    else
        printf("MTTDL:    %s (95%% confidence: %s to %s)\n",
               units_years(sim_result_mttdl_years(result)).text,
               units_years(result->years / losses.high).text,
               units_years(result->years / losses.low).text);
}

static json_t *run_json(const struct sim_scenario *scenario, const struct sim_result *result)
{
    struct sim_interval losses = sim_poisson_interval(result->losses);
    json_t *object = setting_json(scenario, &result->plan);

    json_put_count(object, "seed", scenario->seed);
    json_put_real(object, "years", result->years);
    json_put_count(object, "node_losses", result->node_losses);
    json_put_count(object, "most_missing", result->most_missing);
    json_put_count(object, "losses", result->losses);
    json_put_real(object, "losses_low", losses.low);
    json_put_real(object, "losses_high", losses.high);
    json_put_real(object, "mttdl_years", sim_result_mttdl_years(result));
    json_put_real(object, "mttdl_low_years", result->years / losses.high);
    json_put_real(object, "mttdl_high_years",
                  losses.low > 0 ? result->years / losses.low : INFINITY);
    json_put_real(object, "rate_mean_bytes_per_second", sim_meter_mean(result->meter));
    json_put_real(object, "rate_p99_bytes_per_second",
                  sim_meter_percentile(result->meter, SIM_BY_TIME, 0.99));
    json_put_real(object, "rate_p9999_bytes_per_second",
                  sim_meter_percentile(result->meter, SIM_BY_TIME, 0.9999));
    json_put_real(object, "weighted_p9999_bytes_per_second",
                  sim_meter_percentile(result->meter, SIM_BY_BYTES, 0.9999));
    return object;
}

void sim_report_run(const struct sim_scenario *scenario, const struct sim_result *result, bool json)
{
    if (json)
        print_json(run_json(scenario, result));
    else
        print_run(scenario, result);
}

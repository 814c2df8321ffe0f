/* liquidsim's speed at (402, 268) in simulated years a second of CPU time, as JSON. */
#include <math.h>
#include <stdlib.h>
#include <time.h>

#include "sim/run.h"
#include "util/clock.h"
#include "util/json.h"
#include "util/rng.h"

#define GBPS 0x1p27

static double cpu_seconds(void)
{
    return (double)clock() / CLOCKS_PER_SEC;
}

/* Only draws when each failure comes and which node it strikes. */
static double draw_speed(const struct sim_scenario *scenario, double years)
{
    double start = cpu_seconds(), mean_gap_ms = (double)scenario->node_life_ms / scenario->nodes;
    struct rng rng = { scenario->seed };
    volatile uint64_t node;
    double now_ms = 0;

    while (now_ms < years * YEAR_MS) {
        now_ms -= log(rng_unit(&rng)) * mean_gap_ms;
        node = rng_below(&rng, scenario->nodes);
    }
    (void)node;
    return years / (cpu_seconds() - start);
}

static double run_speed(struct sim_scenario scenario, enum sim_policy policy, double rate,
                        double years)
{
    double start = cpu_seconds();
    struct sim_result result;

    scenario.policy = policy;
    scenario.rate = rate;
    scenario.years = years;
    result = sim_run(&scenario, 0);
    sim_result_free(&result);
    return years / (cpu_seconds() - start);
}

int main(void)
{
    const struct sim_scenario scenario = sim_scenario_default(402, 268);
    json_t *speeds = json_object();

    json_put_real(speeds, "draws", draw_speed(&scenario, 2e6));
    json_put_real(speeds, "fixed", run_speed(scenario, SIM_FIXED, 104 * GBPS, 4e5));
    json_put_real(speeds, "regulated", run_speed(scenario, SIM_REGULATED, 311 * GBPS, 1e4));
    json_print(speeds);
    json_decref(speeds);
    return EXIT_SUCCESS;
}

/* The simulator's parts, and whole runs against results that are known exactly. */
#include "sim/damage.h"
#include "sim/failures.h"
#include "sim/forecast.h"
#include "sim/placement.h"
#include "sim/poisson.h"
#include "sim/run.h"
#include "tests/support/near.h"
#include "util/clock.h"

#define SLOTS 7
#define OBJECTS 5

static double simulated_mttdl(struct sim_scenario scenario, uint64_t losses)
{
    struct sim_result result;
    double years;

    scenario.years = 1e7;
    scenario.max_losses = losses;
    result = sim_run(&scenario, 0);
    assert_int_equal(result.losses, losses);
    years = sim_result_mttdl_years(&result);
    sim_result_free(&result);
    return years;
}

static struct sim_scenario fixed_at(uint32_t nodes, uint32_t k, double cycle_ms)
{
    struct sim_scenario scenario = sim_scenario_default(nodes, k);

    scenario.rate = sim_rate_for_cycle(&scenario, cycle_ms);
    return scenario;
}

/* The same history in a table of every fragment, with a bit for each slot. */
TEST(damage_agrees_with_a_table_of_fragments)
{
    struct damage_slot slots[SLOTS + 1];
    struct damage damage = { .round = OBJECTS, .n = SLOTS, .slots = slots };
    unsigned lacks[OBJECTS] = { 0 }, dead = 0, head = 0;
    struct rng rng = { 3 };

    damage_clear(&damage);
    for (int step = 0; step < 20000; step++) {
        uint32_t slot = (uint32_t)rng_below(&rng, SLOTS);
        double shares[SLOTS + 1] = { 0 }, expected[SLOTS + 1] = { 0 };

        if (rng_below(&rng, 2) && damage.marked > 0) {
            damage_repair_to(&damage, damage.done + 1);
            lacks[head] = 0;
            head = (head + 1) % OBJECTS;
        } else if (dead >> slot & 1) {
            damage_declare(&damage, slot);
            dead &= ~(1U << slot);
            for (int i = 0; i < OBJECTS; i++)
                lacks[i] |= 1U << slot;
        } else {
            damage_fail(&damage, slot);
            dead |= 1U << slot;
        }
        assert_int_equal(damage.marked, __builtin_popcount(lacks[head]));
        assert_int_equal(damage.exposed, __builtin_popcount(lacks[head] | dead));
        damage_add_shares(&damage, OBJECTS, shares);
        for (int i = 0; i < OBJECTS; i++)
            expected[__builtin_popcount(lacks[i] | dead)]++;
        for (int missing = 0; missing <= SLOTS; missing++)
            assert_near(shares[missing], expected[missing], 1e-12);
    }
}

TEST(confidence_intervals_match_the_tables)
{
    assert_near(sim_poisson_interval(0).low, 0, 0);
    assert_near(sim_poisson_interval(0).high, -log(0.025), 1e-6);
    assert_near(sim_poisson_interval(1).low, -log(0.975), 1e-6);
    assert_near(sim_poisson_interval(30).low, 20.24, 1e-3);
    assert_near(sim_poisson_interval(30).high, 42.83, 1e-3);
    assert_near(sim_poisson_interval(100000000).high, 1e8 + 19600, 1e-7);
}

TEST(meter_weighs_rates_by_time)
{
    struct sim_meter *meter = sim_meter_new(900, 95);
    const struct sim_point *steps;
    size_t count;

    sim_meter_add(meter, 10, 950);
    sim_meter_add(meter, 0, 30);
    sim_meter_add(meter, 50, 19);
    sim_meter_add(meter, 700, 1);
    assert_near(sim_meter_mean(meter), 11.15, 1e-12);
    assert_near(sim_meter_percentile(meter, SIM_BY_TIME, 0.5), 10, 0);
    assert_near(sim_meter_percentile(meter, SIM_BY_TIME, 0.99), 50, 0);
    assert_near(sim_meter_percentile(meter, SIM_BY_TIME, 0.9999), 700, 0);
    assert_near(sim_meter_percentile(meter, SIM_BY_BYTES, 0.95), 700, 0);
    steps = sim_meter_steps(meter, &count);
    assert_int_equal(count, 4);
    assert_memory_equal(steps,
                        ((struct sim_point[]){ { 0, 10 }, { 50, 0 }, { 80, 50 }, { 95, 50 } }),
                        4 * sizeof(*steps));
    sim_meter_free(meter);
}

TEST(groups_load_nodes_evenly_and_spread_over_domains)
{
    struct sim_scenario wide = sim_scenario_default(60, 40), scenario;
    static uint8_t of_domain[700][10];
    struct sim_placement placement;
    struct rng rng = { 4 };

    wide.domain_size = 6;
    scenario = sim_scenario_small(&wide, 9, 6);
    placement = sim_placement_make(&scenario, &rng);
    assert_int_equal(placement.first[60], sim_group_count(&scenario) * 9);
    for (uint32_t node = 0; node < 60; node++) {
        assert_in_range(placement.first[node + 1] - placement.first[node], 88, 110);
        for (uint32_t i = placement.first[node]; i < placement.first[node + 1]; i++)
            assert_int_equal(of_domain[placement.slots[i].group][node / 6]++, 0);
    }
    sim_placement_free(&placement);
}

static double nodes_lost_in(const struct sim_scenario *scenario, int64_t timer_ms, double years)
{
    struct sim_failures failures;
    struct sim_failure failure;
    double lost = 0;

    sim_failures_init(&failures, scenario, timer_ms);
    while ((failure = sim_failures_next(&failures)).at_ms < years * YEAR_MS)
        lost += failure.count;
    return lost;
}

TEST(failures_come_at_their_rates)
{
    const struct sim_scenario plain = sim_scenario_default(300, 200);
    struct sim_scenario surging = plain, flaky = plain, racked = plain;

    surging.surge_factor = 3;
    flaky.transients_per_failure = 9;
    racked.domain_size = 2;
    racked.domain_life_ms = 6 * YEAR_MS;
    assert_near(nodes_lost_in(&plain, 0, 500), 50000, 0.02);
    assert_near(nodes_lost_in(&surging, 0, 500), 60000, 0.02);
    assert_near(nodes_lost_in(&racked, 0, 500), 75000, 0.02);
    assert_near(nodes_lost_in(&flaky, DAY_MS, 500), 50000, 0.02);
    assert_near(nodes_lost_in(&flaky, 30 * MINUTE_MS, 500), 50000 * (1 + 9 / (1 + pow(30, 1.1))),
                0.02);
}

TEST(without_repair_data_lasts_until_one_node_too_many_has_failed)
{
    assert_near(simulated_mttdl(fixed_at(6, 4, 1e9 * YEAR_MS), 5000),
                3 * (1.0 / 6 + 1.0 / 5 + 1.0 / 4), 0.03);
}

/* A mirror of one object is lost if the other node fails within the timer and the cycle. */
TEST(mirror_lasts_as_long_as_theory_says)
{
    struct sim_scenario scenario = fixed_at(2, 1, 10 * DAY_MS);
    const double risk = -expm1(-30.0 * DAY_MS / (3 * YEAR_MS));

    scenario.objects = 1;
    scenario.lost_after_ms = 20 * DAY_MS;
    assert_near(simulated_mttdl(scenario, 3000), 1.5 / risk + 3, 0.06);
}

TEST(fixed_rate_does_a_little_better_than_its_bound_with_any_number_of_objects)
{
    static const uint64_t objects[] = { 0, 1, 40, 1000000000 };
    struct sim_scenario scenario = fixed_at(12, 8, 120 * DAY_MS);
    const double bound = sim_forecast(&scenario).mttdl_years;

    for (size_t i = 0; i < ARRAY_COUNT(objects); i++) {
        scenario.objects = objects[i];
        assert_in_range(100 * simulated_mttdl(scenario, 300) / bound, 100, 300);
    }
}

TEST(reactive_repair_matches_its_estimate_and_reads_k_nodes_for_each)
{
    const struct sim_scenario wide = sim_scenario_default(400, 200);
    struct sim_scenario scenario = sim_scenario_small(&wide, 3, 1);
    struct sim_result result;

    scenario.rate = 0x1p50 / (24 * 3600);
    scenario.years = 20;
    result = sim_run(&scenario, 0);
    assert_near(sim_meter_mean(result.meter),
                (double)result.node_losses * 0x1p50 / (20.0 * YEAR_MS / SECOND_MS), 0.03);
    assert_near(sim_meter_percentile(result.meter, SIM_BY_TIME, 0.99), scenario.rate, 1e-9);
    sim_result_free(&result);
    assert_near(simulated_mttdl(scenario, 30), sim_forecast(&scenario).mttdl_years, 0.5);
}

TEST(bad_sectors_cost_about_one_fragment_and_scrubbing_helps)
{
    struct sim_scenario scenario = fixed_at(12, 8, 60 * DAY_MS);
    double one_less = simulated_mttdl(fixed_at(12, 9, 60 * DAY_MS), 500), unscrubbed;

    scenario.sector_life_years = 5e8;
    scenario.node_bytes = 0x1p48;
    scenario.rate /= 4;
    unscrubbed = simulated_mttdl(scenario, 500);
    assert_near(unscrubbed, one_less, 0.2);
    scenario.scrub_interval_ms = HOUR_MS;
    assert_true(simulated_mttdl(scenario, 100) > 3 * unscrubbed);
}

TEST(room_for_a_domain_is_what_survives_its_loss)
{
    struct sim_scenario scenario = sim_scenario_default(96, 64);
    struct sim_result result;

    scenario.policy = SIM_REGULATED;
    scenario.domain_size = 16;
    scenario.domain_life_ms = 300 * YEAR_MS;
    scenario.years = 1000;
    result = sim_run(&scenario, 0);
    assert_int_equal(result.losses, 0);
    assert_true(result.most_missing > 16);
    sim_result_free(&result);

    scenario.policy = SIM_FIXED;
    scenario.rate = sim_rate_for_cycle(&scenario, 0.25 * 3 * YEAR_MS);
    assert_true(simulated_mttdl(scenario, 50) < 100);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(damage_agrees_with_a_table_of_fragments),
        cmocka_unit_test(confidence_intervals_match_the_tables),
        cmocka_unit_test(meter_weighs_rates_by_time),
        cmocka_unit_test(groups_load_nodes_evenly_and_spread_over_domains),
        cmocka_unit_test(failures_come_at_their_rates),
        cmocka_unit_test(without_repair_data_lasts_until_one_node_too_many_has_failed),
        cmocka_unit_test(mirror_lasts_as_long_as_theory_says),
        cmocka_unit_test(fixed_rate_does_a_little_better_than_its_bound_with_any_number_of_objects),
        cmocka_unit_test(reactive_repair_matches_its_estimate_and_reads_k_nodes_for_each),
        cmocka_unit_test(bad_sectors_cost_about_one_fragment_and_scrubbing_helps),
        cmocka_unit_test(room_for_a_domain_is_what_survives_its_loss),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

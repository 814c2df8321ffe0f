/* The timer, the estimator, the regulator, the plan and the throttle. */
#include <math.h>

#include "policy/bound.h"
#include "policy/curve.h"
#include "policy/narrow.h"
#include "policy/regulator.h"
#include "policy/throttle.h"
#include "policy/timer.h"
#include "tests/support/near.h"
#include "util/clock.h"
#include "util/rng.h"

#define LIFE_MS (3 * YEAR_MS)

static const struct timer_policy day_timer = {
    .suspect_after_ms = 5000, .lost_after_ms = DAY_MS, .quorum = 8, .max_gap_ms = DAY_MS / 2
};

static struct plan_request request_for(uint32_t n, uint32_t k, uint32_t domain)
{
    return (struct plan_request){
        .n = n,
        .k = k,
        .extra_symbols = n > 32 ? PLAN_RAPTORQ_EXTRA : 0,
        .largest_domain = domain,
        .node_life_ms = LIFE_MS,
        .goal_years = PLAN_DEFAULT_GOAL_YEARS,
        .lost_after_ms = PLAN_CHOOSE_LOST_AFTER,
    };
}

static struct repair_plan plan_for(uint32_t n, uint32_t k, uint32_t domain)
{
    struct plan_request request = request_for(n, k, domain);

    return plan_make(&request);
}

/* A group of 1e12 bytes, all of which lack the same fragments. */
struct fixture {
    struct repair_plan plan;
    struct estimator estimator;
    struct regulator regulator;
    struct backlog_cohort cohort;
    struct repair_backlog queue;
};

static void set_up(struct fixture *f, uint32_t n, uint32_t missing)
{
    *f = (struct fixture){
        .plan = plan_for(n, 2 * n / 3, 1),
        .estimator = { .nodes = n, .node_life_ms = LIFE_MS },
        .regulator = { .plan = &f->plan, .estimator = &f->estimator },
        .cohort = { missing, 1e12 },
        .queue = { .cohorts = &f->cohort, .count = 1, .total_bytes = 1e12 },
    };
}

/* In multiples of the nominal rate. */
static double speed(const struct fixture *f, int64_t now_ms)
{
    return regulator_pace(&f->regulator, &f->queue, now_ms).bytes_per_second /
           (f->queue.total_bytes * SECOND_MS / f->plan.cycle_ms);
}

TEST(silent_node_is_suspect_and_then_lost)
{
    struct node_timer timer = { 0 };

    timer_note_silence(&day_timer, &timer, 8, 4999);
    assert_int_equal(timer_judge(&day_timer, &timer), TIMER_UP);
    timer_note_silence(&day_timer, &timer, 8, 1);
    assert_int_equal(timer_judge(&day_timer, &timer), TIMER_SUSPECT);
    timer_note_silence(&day_timer, &timer, 8, DAY_MS / 2);
    timer_note_silence(&day_timer, &timer, 8, DAY_MS / 2 - 5001);
    assert_int_equal(timer_judge(&day_timer, &timer), TIMER_SUSPECT);
    assert_int_equal(timer_remaining_ms(&day_timer, &timer), 1);
    timer_note_silence(&day_timer, &timer, 8, 1);
    assert_int_equal(timer_judge(&day_timer, &timer), TIMER_LOST);
    timer_reset(&timer);
    assert_int_equal(timer_judge(&day_timer, &timer), TIMER_UP);
}

TEST(silence_does_not_count_while_too_few_answer)
{
    struct timer_policy at_once = day_timer;
    struct node_timer timer = { 0 };

    for (int hour = 0; hour < 72; hour++)
        timer_note_silence(&day_timer, &timer, 7, HOUR_MS);
    assert_int_equal(timer_remaining_ms(&day_timer, &timer), DAY_MS);
    at_once.lost_after_ms = 0;
    assert_int_equal(timer_judge(&at_once, &timer), TIMER_SUSPECT);
}

TEST(clock_that_jumps_loses_no_node)
{
    struct node_timer timer = { 0 };

    timer_note_silence(&day_timer, &timer, 8, YEAR_MS);
    timer_note_silence(&day_timer, &timer, 8, -YEAR_MS);
    assert_int_equal(timer_remaining_ms(&day_timer, &timer), DAY_MS / 2);
}

TEST(configured_life_stands_in_for_missing_history)
{
    struct estimator estimator = { .nodes = 10, .node_life_ms = 1000 };

    assert_near(estimator_life_ms(&estimator, 4, 5000), 1000, 0);
    estimator_add(&estimator, 5000);
    assert_near(estimator_life_ms(&estimator, 4, 5000), 1000, 0);
    estimator_add(&estimator, 5020);
    assert_near(estimator_life_ms(&estimator, 4, 5020), (200 + 3 * 1000) / 4.0, 0);
    assert_near(estimator_life_ms(&estimator, 1, 5020), 200, 0);
}

TEST(burst_fades_from_the_estimate)
{
    struct estimator estimator = { .nodes = 10, .node_life_ms = 1000 };

    for (int i = 0; i < 5; i++)
        estimator_add(&estimator, 7000);
    assert_near(estimator_life_ms(&estimator, 4, 7000), 0, 0);
    assert_near(estimator_life_ms(&estimator, 4, 7400), 1000, 0);
}

TEST(history_is_bounded_and_never_runs_backwards)
{
    struct estimator estimator = { .nodes = 10, .node_life_ms = 1000 };

    for (int i = 1; i <= 3 * ESTIMATOR_HISTORY; i++)
        estimator_add(&estimator, i * 7);
    assert_int_equal(estimator.count, ESTIMATOR_HISTORY);
    assert_near(estimator_life_ms(&estimator, 100000, estimator.failed_at_ms[0]), 70, 0);
    estimator_add(&estimator, 0);
    assert_near(estimator_life_ms(&estimator, 2, 0), 35, 0);
}

/* The paper's equation under the Gaussian approximation, as it stands there. */
TEST(curve_solves_the_papers_equation)
{
    const struct curve curve = curve_make(402, 134, 89);
    const double c = 268.0 / 402, t = 313.0 / 402;

    for (uint32_t missing = 60; missing < 134; missing += 7) {
        double phi = curve_cycle(&curve, missing, 0.5);
        double left = (1 - missing / 402.0) * exp(-phi * 0.5);

        assert_near(expm1(-0.5 * phi) / expm1(-0.5 * curve.nominal),
                    pow((left - c) / (t - c), 2) * t / left, 1e-9);
    }
    assert_near(curve_cycle(&curve, 0, 1), curve.nominal, 1e-9);
    assert_near(curve_cycle(&curve, 134, 0.5), 0, 0);
}

TEST(shortcut_never_hides_a_request)
{
    struct rng rng = { 1 };
    int skipped = 0;

    for (int i = 0; i < 100000; i++) {
        uint32_t n = 4 + (uint32_t)rng_below(&rng, 500);
        uint32_t limit = 2 + (uint32_t)rng_below(&rng, n - 2);
        uint32_t missing = (uint32_t)rng_below(&rng, limit + 1);
        struct curve curve = curve_make(n, limit, limit * rng_unit(&rng));
        double ahead = rng_unit(&rng), cycle = 1.1 * curve.nominal * rng_unit(&rng);

        if (curve_may_be_below(&curve, missing, ahead, cycle))
            continue;
        skipped++;
        assert_true(curve_cycle(&curve, missing, ahead) >= cycle * (1 - 1e-9));
    }
    assert_true(skipped > 10000);
}

TEST(slower_repair_never_looks_safer)
{
    double before = INFINITY;

    for (int step = 0; step < 100; step++) {
        double bound = bound_fixed(402, 134, 1e-3 * pow(1.1, step));

        assert_true(bound <= before);
        before = bound;
    }
    assert_true(before < 1);
}

/* With no freedom to speed up, the greedy object meets a plain binomial tail. */
TEST(greedy_bound_without_regulation_is_binomial)
{
    const double cycle = curve_cycle_for_loss(48, 5), timer = 0.01;
    const struct regulated_model model = { 48, 16, 5, 1, cycle, timer, 100 };

    assert_near(bound_regulated(&model), 1 / (48 * bound_loss_chance(47, 15, cycle + timer)), 1e-4);
}

TEST(chances_agree_with_counting)
{
    assert_near(bound_loss_chance(3, 1, log(2)), 4.0 / 8, 1e-12);
    assert_near(bound_burst_chance(5, 2, 3, 1), 3.0 / 10, 1e-12);
}

TEST(small_clusters_repair_promptly_and_large_ones_lazily)
{
    static const uint32_t sizes[] = { 12, 24, 48, 96, 402, 3010, 8192 };

    for (size_t i = 0; i < ARRAY_COUNT(sizes); i++) {
        uint32_t n = sizes[i];
        struct repair_plan plan = plan_for(n, 2 * n / 3, 1);

        assert_true(plan.goal_met && plan.mttdl_years >= 1e7 && isfinite(plan.mttdl_years));
        assert_int_equal(plan.lost_after_ms, DAY_MS);
        assert_int_equal(plan.prompt, n <= 24);
        if (n >= 402)
            assert_near(plan.target, 2.0 * (n - plan.request.k) / 3, 1e-12);
    }
}

TEST(target_is_the_largest_that_meets_the_goal)
{
    struct repair_plan plan = plan_for(96, 64, 1);

    assert_true(plan.goal_met);
    plan_set_target(&plan, plan.target * 1.01);
    assert_false(plan.goal_met);
}

TEST(room_is_kept_for_a_domain_that_the_code_survives)
{
    assert_int_equal(plan_for(402, 268, 1).limit, 132);
    assert_int_equal(plan_for(402, 268, 67).limit, 65);
    assert_true(plan_for(402, 268, 67).target < 65);
    assert_int_equal(plan_for(402, 268, 135).limit, 132);
    assert_int_equal(plan_for(402, 268, 134).limit, 0);
    assert_true(plan_for(402, 268, 134).prompt);
}

TEST(timer_shortens_where_the_goal_needs_it)
{
    struct plan_request request = request_for(12, 8, 1);
    struct repair_plan plan;

    request.goal_years = 3e8;
    plan = plan_make(&request);
    assert_true(plan.goal_met);
    assert_int_equal(plan.lost_after_ms, 6 * HOUR_MS);

    plan = plan_for(3, 2, 1);
    assert_true(plan.prompt && !plan.goal_met);
    assert_int_equal(plan.lost_after_ms, 15 * MINUTE_MS);

    request.lost_after_ms = 30 * DAY_MS;
    plan = plan_make(&request);
    assert_true(plan.prompt && !plan.goal_met);
    assert_int_equal(plan.lost_after_ms, 30 * DAY_MS);
}

TEST(every_request_gets_a_sound_plan)
{
    struct rng rng = { 2 };

    for (int i = 0; i < 300; i++) {
        uint32_t n = 1 + (uint32_t)rng_below(&rng, i % 30 ? 60 : 8192);
        struct plan_request request =
            request_for(n, 1 + (uint32_t)rng_below(&rng, n), (uint32_t)rng_below(&rng, n / 2 + 1));
        struct repair_plan plan;

        request.node_life_ms = (int64_t)pow(10, 14 * rng_unit(&rng));
        request.goal_years = pow(10, 30 * rng_unit(&rng) - 10);
        request.lost_after_ms = i % 2 ? PLAN_CHOOSE_LOST_AFTER : request.node_life_ms / 1000;
        plan = plan_make(&request);
        assert_true(isfinite(plan.mttdl_years) && plan.mttdl_years > 0 && plan.cycle_ms >= 0);
        assert_true(plan.prompt || (plan.goal_met && plan.target < plan.limit));
        assert_true(plan.longest_life_ms >= (double)request.node_life_ms);
    }
}

TEST(lone_object_waits_a_whole_cycle)
{
    struct repair_pace pace;
    struct fixture f;
    int64_t wait_ms;

    set_up(&f, 120, 1);
    estimator_add(&f.estimator, 0);
    pace = regulator_pace(&f.regulator, &f.queue, 0);
    wait_ms = regulator_wait_ms(&f.queue, &pace, 1e12);
    assert_false(pace.urgent);
    assert_near((double)wait_ms, f.plan.cycle_ms, 0.05);
    assert_true(wait_ms > 200 * DAY_MS);

    f.queue.credit_bytes = regulator_earn(&f.queue, &pace, wait_ms - HOUR_MS);
    assert_near((double)regulator_wait_ms(&f.queue, &pace, 1e12), HOUR_MS, 1e-5);
    f.queue.credit_bytes = regulator_earn(&f.queue, &pace, HOUR_MS + 1);
    assert_int_equal(regulator_wait_ms(&f.queue, &pace, 1e12), 0);
}

TEST(credit_is_not_saved_up)
{
    struct repair_pace pace = { .bytes_per_second = 1e6 };
    struct fixture f;

    set_up(&f, 120, 1);
    f.cohort.bytes = 500;
    f.queue.credit_bytes = regulator_earn(&f.queue, &pace, 100 * YEAR_MS);
    assert_near(f.queue.credit_bytes, 500, 0);
    assert_near(regulator_earn(&f.queue, &pace, -YEAR_MS), 500, 0);
    f.queue.count = 0;
    assert_near(regulator_earn(&f.queue, &pace, YEAR_MS), 0, 0);
    assert_near(speed(&f, 0), 0, 0);
}

TEST(damage_speeds_repair_up_to_the_cap)
{
    double before = 0;
    struct fixture f;

    set_up(&f, 402, 1);
    for (; f.cohort.missing < f.plan.limit; f.cohort.missing++) {
        assert_true(speed(&f, 0) >= before);
        before = speed(&f, 0);
    }
    assert_near(before, CURVE_DEFAULT_PEAK, 1e-9);
    assert_true(isinf(speed(&f, 0)) && regulator_pace(&f.regulator, &f.queue, 0).urgent);
    f.regulator.max_rate = 5e6;
    assert_near(regulator_pace(&f.regulator, &f.queue, 0).bytes_per_second, 5e6, 0);
}

TEST(rate_follows_the_failures_but_a_quiet_spell_keeps_the_goal)
{
    const int64_t gap_ms = LIFE_MS / 96 / 4;
    struct fixture f;

    set_up(&f, 96, 1);
    f.cohort.bytes = 1;
    for (int i = 1; i <= 100; i++)
        estimator_add(&f.estimator, i * gap_ms);
    assert_near(speed(&f, 100 * gap_ms), 4, 1e-6);
    assert_near(speed(&f, 100 * YEAR_MS), 1, 1e-6);

    set_up(&f, 402, 1);
    f.cohort.bytes = 1;
    estimator_add(&f.estimator, 0);
    assert_true(speed(&f, 100 * YEAR_MS) < 0.8);
    assert_true(
        bound_regulated(&(struct regulated_model){
            402, f.plan.limit, f.plan.target, 1 / speed(&f, 100 * YEAR_MS),
            f.plan.longest_life_ms / LIFE_MS * f.plan.cycle_ms / LIFE_MS / CURVE_DEFAULT_PEAK,
            (double)DAY_MS / LIFE_MS, 400 }) >= 1e7 / 3);
}

TEST(fixed_and_prompt_policies_ignore_the_queue)
{
    struct repair_pace pace;
    struct fixture f;

    set_up(&f, 402, 100);
    f.regulator.fixed = true;
    assert_near(speed(&f, 0), f.plan.cycle_ms / f.plan.fixed_cycle_ms, 1e-9);
    assert_near(plan_fixed_mttdl_years(&f.plan, LIFE_MS, f.plan.fixed_cycle_ms), 1e7, 1e-3);
    f.regulator.fixed_rate = 1234;
    assert_near(regulator_pace(&f.regulator, &f.queue, 0).bytes_per_second, 1234, 0);

    set_up(&f, 12, 1);
    pace = regulator_pace(&f.regulator, &f.queue, 0);
    assert_int_equal(regulator_wait_ms(&f.queue, &pace, 1e12), 0);
    assert_near(regulator_earn(&f.queue, &pace, HOUR_MS), 0, 0);
}

TEST(narrow_code_meets_the_goal_of_the_wide_one)
{
    struct repair_plan wide = plan_for(402, 268, 67), tiny = plan_for(12, 8, 1);
    struct narrow_code code, stronger;

    assert_true(narrow_choose(&wide, NARROW_DEFAULT_K, &code));
    assert_true(code.mttdl_years >= 1e7 && code.burst_survival >= 0.999);
    assert_true(code.n <= 32 && code.groups * code.n >= 402);
    wide.request.goal_years = 2 * code.mttdl_years;
    assert_true(narrow_choose(&wide, NARROW_DEFAULT_K, &stronger));
    assert_true(stronger.n > code.n);
    assert_false(narrow_choose(&tiny, NARROW_DEFAULT_K, &code));
}

TEST(background_work_takes_a_sixteenth_of_the_time_of_busy_users)
{
    struct throttle throttle = { 0 };
    int64_t now_us = 0, worked_us = 0;

    while (now_us < MINUTE_MS * 1000) {
        throttle_note_work(&throttle, now_us, now_us + 2000);
        now_us += 2000;
        worked_us += 2000;
        if (throttle_wants_break(&throttle, now_us / 1000, now_us))
            now_us += 1000 * throttle_rest_ms(&throttle, now_us / 1000, now_us);
    }
    assert_in_range(worked_us, now_us / 17, now_us / 15);
}

TEST(a_rest_is_short_and_ends_when_users_are_idle)
{
    const int64_t now_ms = DAY_MS;
    struct throttle throttle = { 0 };

    throttle_note_work(&throttle, 0, now_ms * 1000);
    assert_int_equal(throttle_rest_ms(&throttle, now_ms - SECOND_MS, now_ms * 1000), 0);
    assert_false(throttle_wants_break(&throttle, now_ms - SECOND_MS, now_ms * 1000));
    assert_true(throttle_wants_break(&throttle, now_ms, now_ms * 1000));
    assert_int_equal(throttle_rest_ms(&throttle, now_ms + 4999, (now_ms + 4999) * 1000), 1);
    assert_int_equal(throttle_rest_ms(&throttle, now_ms + 5000, (now_ms + 5000) * 1000), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(silent_node_is_suspect_and_then_lost),
        cmocka_unit_test(silence_does_not_count_while_too_few_answer),
        cmocka_unit_test(clock_that_jumps_loses_no_node),
        cmocka_unit_test(configured_life_stands_in_for_missing_history),
        cmocka_unit_test(burst_fades_from_the_estimate),
        cmocka_unit_test(history_is_bounded_and_never_runs_backwards),
        cmocka_unit_test(curve_solves_the_papers_equation),
        cmocka_unit_test(shortcut_never_hides_a_request),
        cmocka_unit_test(slower_repair_never_looks_safer),
        cmocka_unit_test(greedy_bound_without_regulation_is_binomial),
        cmocka_unit_test(chances_agree_with_counting),
        cmocka_unit_test(small_clusters_repair_promptly_and_large_ones_lazily),
        cmocka_unit_test(target_is_the_largest_that_meets_the_goal),
        cmocka_unit_test(room_is_kept_for_a_domain_that_the_code_survives),
        cmocka_unit_test(timer_shortens_where_the_goal_needs_it),
        cmocka_unit_test(every_request_gets_a_sound_plan),
        cmocka_unit_test(lone_object_waits_a_whole_cycle),
        cmocka_unit_test(credit_is_not_saved_up),
        cmocka_unit_test(damage_speeds_repair_up_to_the_cap),
        cmocka_unit_test(rate_follows_the_failures_but_a_quiet_spell_keeps_the_goal),
        cmocka_unit_test(fixed_and_prompt_policies_ignore_the_queue),
        cmocka_unit_test(narrow_code_meets_the_goal_of_the_wide_one),
        cmocka_unit_test(background_work_takes_a_sixteenth_of_the_time_of_busy_users),
        cmocka_unit_test(a_rest_is_short_and_ends_when_users_are_idle),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

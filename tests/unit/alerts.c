/* What the owner is told, and when; and the words for odds and times. */
#include "tests/support/unit.h"

#include "admin/alerts/tracker.h"
#include "admin/status/status.h"
#include "state/eventlog.h"
#include "tests/support/fake/machine.h"
#include "tests/support/fake/network.h"
#include "tests/support/fake/scheduler.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"

struct rig {
    struct network network;
    struct machine machine;
    struct shared_state shared;
    struct tracker *tracker;
    int64_t now_ms;
    char told[256];
};

static int set_up(void **state)
{
    struct rig *rig = *state = xcalloc(1, sizeof(*rig));
    struct error err;
    struct os *os;

    scheduler_open(1);
    network_open(&rig->network);
    machine_init(&rig->machine, &rig->network, GIB);
    os = rig->shared.os = &process_new(&rig->machine)->os;
    settings_init(os, &rig->shared.settings);
    assert_int_equal(os_mkdir(os, "/vol"), 0);
    assert_ok(meta_create(os, "/vol", &(struct id){ { 1 } }, &rig->shared.meta, &err), &err);
    rig->tracker = tracker_open(&rig->shared);
    return 0;
}

static int tear_down(void **state)
{
    struct rig *rig = *state;

    tracker_close(rig->tracker);
    meta_close(rig->shared.meta);
    settings_free(&rig->shared.settings);
    machine_destroy(&rig->machine);
    network_close(&rig->network);
    scheduler_close();
    free(rig);
    return 0;
}

/* `nodes` has a bit for each that is silent. */
static struct alerts silent(struct rig *rig, unsigned nodes)
{
    struct buffer summary = { 0 }, action = { 0 };
    struct alerts alerts = { 0 };

    if (nodes != 0)
        alerts_add(&alerts, ALERT_NODE_SILENT, ALERT_WARNING, &summary, &action);
    for (unsigned node = 0; nodes >> node; node++)
        if (nodes >> node & 1)
            number_set_add(&alerts.items[0].nodes, node + 1);
    alerts_recall(&alerts, rig->shared.meta);
    return alerts;
}

static void observe(struct rig *rig, int64_t after_ms, unsigned nodes)
{
    struct alerts alerts = silent(rig, nodes);

    tracker_observe(rig->tracker, &alerts, rig->now_ms += after_ms);
    alerts_free(&alerts);
}

/* The message's change, or "" if there is none. */
static const char *compose(struct rig *rig)
{
    struct alert_message message;

    text_format(rig->told, sizeof(rig->told), "%s",
                tracker_compose(rig->tracker, &message) ? message.change : "");
    alert_message_free(&message);
    return rig->told;
}

static const char *after(struct rig *rig, int64_t after_ms, unsigned nodes)
{
    observe(rig, after_ms, nodes);
    observe(rig, 10 * SECOND_MS, nodes);
    compose(rig);
    tracker_delivered(rig->tracker, rig->now_ms);
    return rig->told;
}

static void acknowledge(struct rig *rig, unsigned nodes)
{
    struct alerts alerts = silent(rig, nodes);

    alert_save(rig->shared.meta, &alerts.items[0], ALERT_NOTE_ACKNOWLEDGED, NULL);
    alerts_free(&alerts);
}

TEST(nodes_that_go_one_after_another_make_one_message_within_a_minute)
{
    struct rig *rig = *state;

    for (unsigned count = 1; count <= 30; count++) {
        observe(rig, 2 * SECOND_MS, (1U << count) - 1);
        assert_string_equal(compose(rig), "");
    }
    observe(rig, 2 * SECOND_MS, (1U << 31) - 1);
    assert_string_equal(compose(rig), "raised");
}

TEST(an_alert_is_told_again_daily_and_not_at_each_mount)
{
    struct rig *rig = *state;

    assert_string_equal(after(rig, 0, 1), "raised");
    tracker_close(rig->tracker);
    rig->tracker = tracker_open(&rig->shared);
    assert_string_equal(after(rig, 23 * HOUR_MS, 1), "");
    assert_string_equal(after(rig, HOUR_MS, 1), "reminder");
    assert_string_equal(after(rig, HOUR_MS, 1), "");
}

TEST(what_happens_while_a_message_is_on_its_way_gets_the_next)
{
    struct rig *rig = *state;

    observe(rig, 0, 1);
    observe(rig, MINUTE_MS, 1);
    assert_string_equal(compose(rig), "raised");
    observe(rig, 0, 3);
    observe(rig, MINUTE_MS, 3);
    tracker_delivered(rig->tracker, rig->now_ms);
    assert_string_equal(compose(rig), "worsened");
}

TEST(an_acknowledgement_does_not_cover_what_comes_back)
{
    struct rig *rig = *state;

    assert_string_equal(after(rig, 0, 3), "raised");
    acknowledge(rig, 3);
    assert_string_equal(after(rig, 2 * DAY_MS, 3), "");
    assert_string_equal(after(rig, DAY_MS, 1), "");
    assert_string_equal(after(rig, 0, 3), "worsened");
    acknowledge(rig, 3);
    assert_string_equal(after(rig, DAY_MS, 0), "cleared");
    assert_string_equal(after(rig, DAY_MS, 3), "raised");
    assert_string_equal(after(rig, DAY_MS, 3), "reminder");
}

TEST(an_acknowledgement_that_no_mount_saw_ends_with_its_alert)
{
    struct rig *rig = *state;

    acknowledge(rig, 1);
    assert_string_equal(after(rig, 0, 0), "");
    assert_string_equal(after(rig, DAY_MS, 1), "raised");
}

TEST(a_flapping_node_stops_making_messages)
{
    struct rig *rig = *state;
    unsigned messages = 0;

    for (unsigned i = 0; i < 200; i++)
        messages += after(rig, MINUTE_MS, ~i & 1)[0] != '\0';
    assert_int_equal(messages, 7);
    assert_string_equal(after(rig, 15 * MINUTE_MS, 0), "cleared");
}

TEST(only_the_newest_events_are_kept)
{
    struct rig *rig = *state;
    struct eventlog log;

    for (int i = 0; i < EVENTLOG_KEPT + 5; i++)
        eventlog_add(&rig->shared, 0, "test", "%d", i);
    assert_int_equal(eventlog_read(&rig->shared, SIZE_MAX, &log), 0);
    assert_int_equal(log.count, EVENTLOG_KEPT);
    assert_string_equal(log.entries[0].text, "5");
    eventlog_free(&log);
}

TEST(each_trouble_has_its_alert_and_its_words)
{
    const struct peer peers[] = {
        { 1, .location = "a", .condition = CONDITION_SUSPECT, .trouble = TROUBLE_SLOW },
        { 2, .location = "b", .write_refusal = REFUSAL_READ_ONLY, .facts.drive.serial = "\033[1m" },
        { 3, .location = "c", .condition = CONDITION_SUSPECT, .trouble = TROUBLE_FOREIGN },
        { 4, .location = "d", .role = ROLE_SPARE, .condition = CONDITION_LOST },
        { 5, .location = "e", .role = ROLE_RETIRED, .condition = CONDITION_LOST },
    };
    const char *const expected[][2] = {
        { "node-wrong-disk", "Node 3 (c) shows the wrong disk." },
        { "node-slow", "Node 1 (a) is too slow." },
        { "node-read-only", "Node 2 (b, serial \\x1b[1m) is read-only." },
        { "spare-missing", "Node 4 (d) is a spare, and is missing." },
        { "snapshot-overdue", "A scheduled snapshot is overdue by 2 hours: no room." },
    };
    struct volume_status status = {
        .target = xstrdup("/vol"),
        .peers = xmemdup(peers, sizeof(peers)),
        .peer_count = ARRAY_COUNT(peers),
        .snapshots = { .overdue_ms = 2 * HOUR_MS, .failure = "no room" },
    };

    status_judge(&status);
    assert_int_equal(status.alerts.count, ARRAY_COUNT(expected));
    for (size_t i = 0; i < ARRAY_COUNT(expected); i++) {
        assert_string_equal(alert_ids[status.alerts.items[i].kind], expected[i][0]);
        assert_string_equal(status.alerts.items[i].summary, expected[i][1]);
    }
    status_free(&status);
}

TEST(odds_and_times_read_as_people_say_them)
{
    assert_string_equal(units_odds(0).text, "more than 1 in 2");
    assert_string_equal(units_odds(543).text, "about 1 in 55");
    assert_string_equal(units_odds(5.9e4).text, "about 1 in 5,900");
    assert_string_equal(units_odds(9.99e6).text, "about 1 in 1 million");
    assert_string_equal(units_odds(1e300).text, "less than 1 in a billion");
    assert_string_equal(units_time_in_words(0).text, "1 second");
    assert_string_equal(units_time_in_words(100 * SECOND_MS).text, "2 minutes");
    assert_string_equal(units_time_in_words(25 * HOUR_MS).text, "25 hours");
}

#define RIG_TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(nodes_that_go_one_after_another_make_one_message_within_a_minute),
        RIG_TEST(an_alert_is_told_again_daily_and_not_at_each_mount),
        RIG_TEST(what_happens_while_a_message_is_on_its_way_gets_the_next),
        RIG_TEST(an_acknowledgement_does_not_cover_what_comes_back),
        RIG_TEST(an_acknowledgement_that_no_mount_saw_ends_with_its_alert),
        RIG_TEST(a_flapping_node_stops_making_messages),
        RIG_TEST(only_the_newest_events_are_kept),
        cmocka_unit_test(each_trouble_has_its_alert_and_its_words),
        cmocka_unit_test(odds_and_times_read_as_people_say_them),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

#include "tests/simulation/alerts.h"

#include "tests/simulation/world.h"

static bool has_id(const json_t *alert, const char *id)
{
    return strcmp(json_text_at(alert, "id"), id) == 0;
}

static bool names_node(const json_t *alerts, const char *location)
{
    for (size_t i = 0; i < json_array_size(alerts); i++) {
        const json_t *alert = json_array_get(alerts, i), *nodes = json_at(alert, "nodes");

        for (size_t n = 0; !has_id(alert, "node-bad-data") && n < json_array_size(nodes); n++)
            if (strcmp(json_string_value(json_array_get(nodes, n)), location) == 0)
                return true;
    }
    return false;
}

static void check_verdict(const json_t *status, const json_t *alerts)
{
    bool is_ok = strcmp(json_text_at(status, "health"), "ok") == 0, is_critical = false;
    const json_t *alert;
    size_t i;

    json_array_foreach (alerts, i, alert) {
        is_critical |=
            strcmp(json_text_at(alert, "level"), "critical") == 0 && !has_id(alert, "nearly-full");
        require(json_text_at(alert, "summary")[0] && json_text_at(alert, "action")[0],
                ALERTS_ARE_TRUE, "%s lacks its cause or its action", json_text_at(alert, "id"));
    }
    require(is_ok != is_critical, ALERTS_ARE_TRUE, "the health is %s, and %s alert is critical",
            json_text_at(status, "health"), is_critical ? "an" : "no");
    require((json_array_size(alerts) == 0) ==
                (strcmp(json_text_at(status, "action"), "None needed.") == 0),
            ALERTS_ARE_TRUE, "with %zu alerts, the action is: %s", json_array_size(alerts),
            json_text_at(status, "action"));
}

/* Until the nodes are changed, the first ones are the members. */
static void check_nodes(const json_t *alerts, int64_t start_us)
{
    for (size_t i = 0; i < world.first_nodes; i++) {
        const struct fake_node *node = world.bays.items[i]->node;
        bool is_named = names_node(alerts, node->location);

        require(is_named || node->fault != NODE_DOWN || node->victim, ALERTS_ARE_TRUE,
                "no alert names %s, which is down", node->location);
        require(!is_named || !world_is_calm_since(start_us), ALERTS_ARE_TRUE,
                "an alert names %s, which is well", node->location);
    }
}

void alerts_check(const struct site *site, const struct outcome *outcome)
{
    const json_t *alerts = json_at(outcome->reply, "alerts");

    if (outcome->rc < 0 || outcome->was_cut_short || !alerts)
        return;
    check_verdict(outcome->reply, alerts);
    if (!world.reshaped && world.disturbed_us < outcome->start_us && !site->disk_failed &&
        site->thawed_us < outcome->start_us)
        check_nodes(alerts, outcome->start_us);
}

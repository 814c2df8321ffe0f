/* liquidsim: how safe is a cluster, and what does its repair cost? */
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#include "admin/control/client.h"
#include "sim/disks.h"
#include "sim/plot.h"
#include "util/cli.h"
#include "util/json.h"
#include "util/log.h"
#include "util/target.h"

static int ask(const char *volume, const char *command, json_t **reply, struct error *err)
{
    json_t *request = json_pack("{s:s}", "command", command);
    int rc = control_run(volume, &(struct overrides){ 0 }, request, reply, err);

    json_decref(request);
    return rc;
}

static void put_text(struct buffer *words, const char *name, const char *value)
{
    buffer_printf(words, "%s%c%s%c", name, 0, value, 0);
}

static void put_count(struct buffer *words, const char *name, uint64_t value)
{
    buffer_printf(words, "%s%c%" PRIu64 "%c", name, 0, value, 0);
}

static void put_cluster(const json_t *status, struct buffer *words)
{
    uint64_t n = json_count_at(status, "code.n"), k = MAX(json_count_at(status, "code.k"), 1);
    uint64_t domains = json_count_at(status, "nodes.domains");
    uint64_t bytes = json_count_at(
        status, json_flag_at(status, "space.known") ? "space.total_bytes" : "space.packed_bytes");

    put_count(words, "nodes", n);
    put_count(words, "k", k);
    if (json_flag_at(status, "repair.goal_given"))
        buffer_printf(words, "durability%c%gy%c", 0, json_real_at(status, "repair.goal_years"), 0);
    put_count(words, "node-size", MAX(bytes / k, MIB));
    /* Like the volume, it plans only for the loss of a domain that the code survives. */
    if (domains > 1 && div_round_up(n, domains) <= n - k)
        put_count(words, "domain-size", div_round_up(n, domains));
    if (n > json_count_at(status, "nodes.up") + json_count_at(status, "nodes.suspect") +
                json_count_at(status, "nodes.lost"))
        log_warning("some nodes hold several fragments of an object; this plan takes each for a "
                    "node of its own, so it is too hopeful");
}

static void put_repair(const json_t *settings, struct buffer *words)
{
    bool is_fixed = strcmp(json_text_at(settings, "repair_policy"), "fixed") == 0;
    const char *rate = json_text_at(settings, is_fixed ? "repair_rate" : "repair_max_rate");

    put_text(words, "daemon", "");
    put_text(words, "policy", json_text_at(settings, "repair_policy"));
    put_text(words, "node-life", json_text_at(settings, "node_life"));
    put_text(words, "lost-after", json_text_at(settings, "lost_after"));
    if (strcmp(rate, "auto") != 0)
        put_text(words, "rate", rate);
}

static int describe_volume(const char *path, struct buffer *words, struct error *err)
{
    struct target target = target_find(path);
    json_t *status = NULL, *settings = NULL;
    int rc;

    cli_prepare_for_network();
    rc = ask(target.volume, "status", &status, err);
    if (rc == 0)
        rc = ask(target.volume, "get", &settings, err);
    if (rc == 0) {
        put_cluster(status, words);
        put_repair(settings, words);
    }
    /* Nothing is left to clean up, so these may end a long simulation at once. */
    signal(SIGINT, SIG_DFL);
    signal(SIGTERM, SIG_DFL);
    json_decref(status);
    json_decref(settings);
    target_free(&target);
    return rc;
}

static int draw(const struct sim_options *options, const struct sim_result *result)
{
    struct sim_charts charts;
    struct error err;
    int status = EXIT_SUCCESS;

    if (!options->csv && !options->plot)
        return status;
    sim_charts_make(options, result, &charts);
    if (options->csv)
        sim_charts_print_csv(&charts);
    fflush(stdout);
    if (options->plot && sim_plot(&charts, options->plot, &err) < 0)
        status = cli_fail(&err);
    sim_charts_free(&charts);
    return status;
}

static int plan(const struct sim_options *options)
{
    struct error err;

    if (options->size_count > 0)
        return sim_report_disks(options, &err) < 0 ? cli_fail(&err) : EXIT_SUCCESS;
    if (!options->csv)
        sim_report_plan(options);
    return draw(options, NULL);
}

static int run(const struct sim_options *options)
{
    struct sim_result result = sim_run(&options->scenario, sim_window_ms(options));
    int status;

    if (!options->csv)
        sim_report_run(&options->scenario, &result, options->json);
    status = draw(options, &result);
    sim_result_free(&result);
    return status;
}

int main(int argc, char **argv)
{
    struct sim_options options;
    int status = sim_parse_options(argc, argv, describe_volume, &options);

    if (status != 0)
        return status;
    return cli_finish(options.run ? run(&options) : plan(&options), EXIT_FAILURE);
}

/* liquidsim: how safe is a cluster, and what does its repair cost? */
#include <stdio.h>
#include <stdlib.h>

#include "sim/disks.h"
#include "sim/plot.h"
#include "util/cli.h"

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
        sim_report_plan(&options->scenario, options->json);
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
    int status = sim_parse_options(argc, argv, &options);

    if (status != 0)
        return status;
    return cli_finish(options.run ? run(&options) : plan(&options), EXIT_FAILURE);
}

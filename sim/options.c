#include "sim/options.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "util/cli.h"
#include "util/clock.h"
#include "util/units.h"

#define MAX_YEARS 1e12
#define MAX_OBJECTS UINT64_C(1000000000000)
#define MAX_LIFE_YEARS 10000

const char *const sim_chart_names[SIM_CHART_COUNT] = { "rate", "queue", "mttdl" };

static const char usage[] =
    "Usage: liquidsim plan --nodes N [OPTION]...\n"
    "       liquidsim plan [OPTION]... TARGET\n"
    "       liquidsim plan (--survive N | --survive-domains N) [OPTION]... SIZE...\n"
    "       liquidsim run --nodes N --years Y [OPTION]...\n"
    "Says how safe a cluster is and what its repair costs: plan by formula, run by simulation.\n"
    "\n"
    "The cluster:\n"
    "  --nodes N              how many nodes\n"
    "  --k K                  source fragments of an object (two thirds of the code's width)\n"
    "  --code-n N             the width of a small code, for reactive repair\n"
    "  --node-size SIZE       what each node holds (1PiB)\n"
    "  --node-life TIME       a node's mean life (3y)\n"
    "  --domain-size N        nodes in a failure domain (1)\n"
    "  --extra-symbols N      fragments beyond k that decoding needs (0)\n"
    "  --daemon               a volume's policy, extra symbols and timer\n"
    "For disks of these SIZEs, such as 4TB 8TB 8TB, or 4TB+8TB for two in one failure domain:\n"
    "  --survive N            the layout that survives the loss of any N disks\n"
    "  --survive-domains N    the same for failure domains\n"
    "Repair:\n"
    "  --policy NAME          fixed, regulated or reactive (plan: fixed; run: regulated)\n"
    "  --rate RATE            the fixed rate, or the cap of the others, such as 13GiB/s\n"
    "  --durability TIME      the goal for the mean time to data loss (1e7y)\n"
    "  --target FRAGMENTS     what a regulated repair typically rebuilds (by the goal)\n"
    "  --lost-after TIME      the silence after which a node is given up (0)\n"
    "Only for run:\n"
    "  --years Y              how long to simulate\n"
    "  --losses N             stop early after this many losses\n"
    "  --seed S               the same seed gives the same result (1)\n"
    "  --objects N            so many objects, in place of countless small ones\n"
    "  --surge FACTOR         multiply the failure rate by this...\n"
    "  --surge-for TIME       ...for so long (1y)...\n"
    "  --surge-every TIME     ...at the end of each such period (10y)\n"
    "  --transients N         outages that end by themselves, per node failure\n"
    "  --transient-time TIME  their median length (60s)\n"
    "  --sector-life TIME     the mean life of a 4 KiB sector, such as 5e8y\n"
    "  --scrub-interval TIME  how often all sectors are read\n"
    "  --domain-life TIME     the mean life of a whole failure domain\n"
    "Output:\n"
    "  --verbose              for a TARGET or SIZEs: the MTTDL in place of the odds\n"
    "  --json                 the result as JSON\n"
    "  --csv                  the charts' points in place of the result\n"
    "  --plot FILE.svg        draw the charts with gnuplot\n"
    "  --chart NAME           only this one: rate, queue or mttdl; may be repeated\n"
    "  --window TIME          how much time the rate chart covers\n"
    "  --versus N,K           draw a small code with the same goal too\n"
    "\n"
    "See liquidsim(1) and liquidfs-repair(7).\n";

enum option_id {
    OPT_NODES,
    OPT_K,
    OPT_CODE_N,
    OPT_NODE_SIZE,
    OPT_NODE_LIFE,
    OPT_DOMAIN_SIZE,
    OPT_EXTRA_SYMBOLS,
    OPT_DAEMON,
    OPT_SURVIVE,
    OPT_SURVIVE_DOMAINS,
    OPT_POLICY,
    OPT_RATE,
    OPT_DURABILITY,
    OPT_TARGET,
    OPT_LOST_AFTER,
    OPT_VERBOSE,
    OPT_JSON,
    OPT_CSV,
    OPT_PLOT,
    OPT_CHART,
    OPT_VERSUS,
    OPT_YEARS, /* this and the rest are only for run */
    OPT_LOSSES,
    OPT_SEED,
    OPT_OBJECTS,
    OPT_SURGE,
    OPT_SURGE_FOR,
    OPT_SURGE_EVERY,
    OPT_TRANSIENTS,
    OPT_TRANSIENT_TIME,
    OPT_SECTOR_LIFE,
    OPT_SCRUB_INTERVAL,
    OPT_DOMAIN_LIFE,
    OPT_WINDOW,
    OPT_COUNT,
};

#define FIRST_CODE 0x100
#define OPTION(id, name, argument) [id] = { name, argument, NULL, FIRST_CODE + (id) }

static const struct option long_options[OPT_COUNT + 1] = {
    OPTION(OPT_NODES, "nodes", required_argument),
    OPTION(OPT_K, "k", required_argument),
    OPTION(OPT_CODE_N, "code-n", required_argument),
    OPTION(OPT_NODE_SIZE, "node-size", required_argument),
    OPTION(OPT_NODE_LIFE, "node-life", required_argument),
    OPTION(OPT_DOMAIN_SIZE, "domain-size", required_argument),
    OPTION(OPT_EXTRA_SYMBOLS, "extra-symbols", required_argument),
    OPTION(OPT_DAEMON, "daemon", no_argument),
    OPTION(OPT_SURVIVE, "survive", required_argument),
    OPTION(OPT_SURVIVE_DOMAINS, "survive-domains", required_argument),
    OPTION(OPT_POLICY, "policy", required_argument),
    OPTION(OPT_RATE, "rate", required_argument),
    OPTION(OPT_DURABILITY, "durability", required_argument),
    OPTION(OPT_TARGET, "target", required_argument),
    OPTION(OPT_LOST_AFTER, "lost-after", required_argument),
    OPTION(OPT_VERBOSE, "verbose", no_argument),
    OPTION(OPT_JSON, "json", no_argument),
    OPTION(OPT_CSV, "csv", no_argument),
    OPTION(OPT_PLOT, "plot", required_argument),
    OPTION(OPT_CHART, "chart", required_argument),
    OPTION(OPT_VERSUS, "versus", required_argument),
    OPTION(OPT_YEARS, "years", required_argument),
    OPTION(OPT_LOSSES, "losses", required_argument),
    OPTION(OPT_SEED, "seed", required_argument),
    OPTION(OPT_OBJECTS, "objects", required_argument),
    OPTION(OPT_SURGE, "surge", required_argument),
    OPTION(OPT_SURGE_FOR, "surge-for", required_argument),
    OPTION(OPT_SURGE_EVERY, "surge-every", required_argument),
    OPTION(OPT_TRANSIENTS, "transients", required_argument),
    OPTION(OPT_TRANSIENT_TIME, "transient-time", required_argument),
    OPTION(OPT_SECTOR_LIFE, "sector-life", required_argument),
    OPTION(OPT_SCRUB_INTERVAL, "scrub-interval", required_argument),
    OPTION(OPT_DOMAIN_LIFE, "domain-life", required_argument),
    OPTION(OPT_WINDOW, "window", required_argument),
};

static int parse_count(const char *text, uint32_t min, uint32_t *out, struct error *err)
{
    uint64_t count = 0;
    int rc = units_parse_count(text, min, SIM_MAX_NODES, &count, err);

    *out = (uint32_t)count;
    return rc;
}

static int parse_number(const char *text, double min, double max, double *out, struct error *err)
{
    char *end;

    *out = strtod(text, &end);
    if (end == text || *end != '\0' || !(*out >= min && *out <= max))
        return error_set(err, -EINVAL, "'%s' is not a number from %g to %g", text, min, max);
    return 0;
}

static int refuse_zero(int rc, bool zero, struct error *err)
{
    return rc == 0 && zero ? error_set(err, -EINVAL, "it must be more than 0") : rc;
}

static int parse_amount(int (*parse)(const char *, uint64_t *, struct error *), const char *text,
                        double *out, struct error *err)
{
    uint64_t amount = 0;
    int rc = parse(text, &amount, err);

    *out = (double)amount;
    return refuse_zero(rc, amount == 0, err);
}

static int parse_time(const char *text, int64_t *ms, struct error *err)
{
    int rc = units_parse_duration(text, ms, err);

    return refuse_zero(rc, *ms == 0, err);
}

static int parse_life(const char *text, int64_t *ms, struct error *err)
{
    int rc = parse_time(text, ms, err);

    if (rc == 0 && (*ms < SECOND_MS || *ms > MAX_LIFE_YEARS * YEAR_MS))
        return error_set(err, -ERANGE, "'%s' is not from 1s to %dy", text, MAX_LIFE_YEARS);
    return rc;
}

static int parse_years(const char *text, double *years, struct error *err)
{
    int rc = units_parse_years(text, years, err);

    return refuse_zero(rc, *years == 0, err);
}

/* A number of years, or a time with its unit. */
static int parse_length(const char *text, double *years, struct error *err)
{
    int rc = parse_number(text, 0, INFINITY, years, NULL);

    if (rc < 0 && units_parse_years(text, years, NULL) < 0)
        return error_set(err, -EINVAL, "'%s' is not a length; write it like 1e6 or 90d", text);
    if (*years > MAX_YEARS)
        return error_set(err, -ERANGE, "'%s' is too long; the limit is %g years", text, MAX_YEARS);
    return refuse_zero(0, *years == 0, err);
}

/* Returns the index of `text` among three names. */
static int parse_name(const char *text, const char *const names[3], struct error *err)
{
    for (int i = 0; i < 3; i++) {
        if (strcmp(text, names[i]) == 0)
            return i;
    }
    return error_set(err, -EINVAL, "'%s' is not %s, %s or %s", text, names[0], names[1], names[2]);
}

static int parse_code(const char *text, uint32_t *n, uint32_t *k, struct error *err)
{
    const char *comma = strchr(text, ',');
    char width[16];

    if (comma && comma - text < (ptrdiff_t)sizeof(width)) {
        snprintf(width, sizeof(width), "%.*s", (int)(comma - text), text);
        if (parse_count(width, 2, n, NULL) == 0 && parse_count(comma + 1, 1, k, NULL) == 0 &&
            *k < *n)
            return 0;
    }
    return error_set(err, -EINVAL, "'%s' is not a width and a smaller k; write it like 9,6", text);
}

static int parse_plot(const char *text, const char **out, struct error *err)
{
    const char *dot = strrchr(text, '.');

    *out = text;
    if (!dot || strcasecmp(dot, ".svg") != 0)
        return error_set(err, -EINVAL, "plots are SVG, so '%s' should end in .svg", text);
    return 0;
}

static int parse_option(enum option_id id, const char *text, struct sim_options *options,
                        struct error *err)
{
    struct sim_scenario *s = &options->scenario;
    int index;

    switch (id) {
    case OPT_NODES:
        return parse_count(text, 2, &s->nodes, err);
    case OPT_K:
        return parse_count(text, 1, &s->k, err);
    case OPT_CODE_N:
        return parse_count(text, 2, &s->n, err);
    case OPT_NODE_SIZE:
        return parse_amount(units_parse_size, text, &s->node_bytes, err);
    case OPT_NODE_LIFE:
        return parse_life(text, &s->node_life_ms, err);
    case OPT_DOMAIN_SIZE:
        return parse_count(text, 1, &s->domain_size, err);
    case OPT_EXTRA_SYMBOLS:
        return parse_count(text, 0, &s->extra_symbols, err);
    case OPT_SURVIVE:
    case OPT_SURVIVE_DOMAINS:
        options->survive.domains = id == OPT_SURVIVE_DOMAINS;
        return parse_count(text, 1, &options->survive.count, err);
    case OPT_POLICY:
        index = parse_name(text, sim_policy_names, err);
        s->policy = (enum sim_policy)MAX(index, 0);
        return MIN(index, 0);
    case OPT_RATE:
        return parse_amount(units_parse_paper_rate, text, &s->rate, err);
    case OPT_DURABILITY:
        return parse_years(text, &s->goal_years, err);
    case OPT_TARGET:
        return parse_number(text, 1e-3, SIM_MAX_NODES, &s->target, err);
    case OPT_LOST_AFTER:
        return units_parse_duration(text, &s->lost_after_ms, err);
    case OPT_PLOT:
        return parse_plot(text, &options->plot, err);
    case OPT_CHART:
        index = parse_name(text, sim_chart_names, err);
        options->charts[MAX(index, 0)] = true;
        return MIN(index, 0);
    case OPT_VERSUS:
        return parse_code(text, &options->versus_n, &options->versus_k, err);
    case OPT_YEARS:
        return parse_length(text, &s->years, err);
    case OPT_LOSSES:
        return units_parse_count(text, 1, INT64_MAX, &s->max_losses, err);
    case OPT_SEED:
        return units_parse_count(text, 0, INT64_MAX, &s->seed, err);
    case OPT_OBJECTS:
        return units_parse_count(text, 1, MAX_OBJECTS, &s->objects, err);
    case OPT_SURGE:
        return parse_number(text, 1e-3, 1e3, &s->surge_factor, err);
    case OPT_SURGE_FOR:
        return parse_life(text, &s->surge_ms, err);
    case OPT_SURGE_EVERY:
        return parse_life(text, &s->surge_period_ms, err);
    case OPT_TRANSIENTS:
        return parse_number(text, 0, 1e4, &s->transients_per_failure, err);
    case OPT_TRANSIENT_TIME:
        return parse_time(text, &s->transient_median_ms, err);
    case OPT_SECTOR_LIFE:
        return parse_years(text, &s->sector_life_years, err);
    case OPT_SCRUB_INTERVAL:
        return parse_time(text, &s->scrub_interval_ms, err);
    case OPT_DOMAIN_LIFE:
        return parse_life(text, &s->domain_life_ms, err);
    case OPT_WINDOW:
        return parse_time(text, &options->window_ms, err);
    default:
        return 0; /* a flag, which it is enough to have seen */
    }
}

static void fill_defaults(struct sim_options *options, const bool *given)
{
    struct sim_scenario *s = &options->scenario;

    options->goal_is_given = given[OPT_DURABILITY];
    options->json = given[OPT_JSON];
    options->csv = given[OPT_CSV];
    s->daemon = given[OPT_DAEMON];
    if (!given[OPT_CODE_N])
        s->n = s->nodes;
    if (!given[OPT_K])
        s->k = 2 * s->n / 3;
    if (!given[OPT_POLICY] && s->n < s->nodes)
        s->policy = SIM_REACTIVE;
    else if (!given[OPT_POLICY] && (options->run || s->daemon || given[OPT_TARGET]))
        s->policy = SIM_REGULATED;
    if (!given[OPT_EXTRA_SYMBOLS])
        sim_scenario_choose_code(s);
    /* Without a timer, every brief outage would cost a node. */
    if (!given[OPT_LOST_AFTER] && (s->daemon || given[OPT_TRANSIENTS]))
        s->lost_after_ms = PLAN_CHOOSE_LOST_AFTER;
    for (int chart = 0; chart < SIM_CHART_COUNT && !given[OPT_CHART]; chart++)
        options->charts[chart] = options->run || chart == SIM_CHART_MTTDL;
}

static int check_presence(const struct sim_options *options, const bool *given)
{
    static const enum option_id needs[][2] = {
        { OPT_SURGE_FOR, OPT_SURGE },           { OPT_SURGE_EVERY, OPT_SURGE },
        { OPT_TRANSIENT_TIME, OPT_TRANSIENTS }, { OPT_SCRUB_INTERVAL, OPT_SECTOR_LIFE },
        { OPT_DOMAIN_LIFE, OPT_DOMAIN_SIZE },
    };
    static const enum option_id for_charts[] = { OPT_CHART, OPT_VERSUS, OPT_WINDOW };

    if (!given[OPT_NODES])
        return cli_usage_error("--nodes is missing: say how many nodes the cluster has");
    if (options->run && !given[OPT_YEARS])
        return cli_usage_error("--years is missing: say how long to simulate");
    for (int id = OPT_YEARS; id < OPT_COUNT; id++) {
        if (given[id] && !options->run)
            return cli_usage_error("--%s is for 'liquidsim run'", long_options[id].name);
    }
    for (size_t i = 0; i < ARRAY_COUNT(needs); i++) {
        if (given[needs[i][0]] && !given[needs[i][1]])
            return cli_usage_error("--%s needs --%s", long_options[needs[i][0]].name,
                                   long_options[needs[i][1]].name);
    }
    for (size_t i = 0; i < ARRAY_COUNT(for_charts); i++) {
        if (given[for_charts[i]] && !options->csv && !options->plot)
            return cli_usage_error("--%s needs --plot or --csv", long_options[for_charts[i]].name);
    }
    if (options->json && options->csv)
        return cli_usage_error("--json and --csv both go to standard output; choose one");
    if (!options->run && (options->charts[SIM_CHART_RATE] || options->charts[SIM_CHART_QUEUE]))
        return cli_usage_error("--chart rate and --chart queue are for 'liquidsim run'");
    return 0;
}

static int check_cluster(const struct sim_options *options)
{
    const struct sim_scenario *s = &options->scenario;

    if (s->n > s->nodes)
        return cli_usage_error("--code-n %u is more than --nodes %u", s->n, s->nodes);
    if (s->k >= s->n)
        return cli_usage_error("--k %u leaves no redundancy; it must be less than --%s %u", s->k,
                               s->n < s->nodes ? "code-n" : "nodes", s->n);
    if (s->k + s->extra_symbols > s->n)
        return cli_usage_error("--k %u and --extra-symbols %u need more than the %u fragments",
                               s->k, s->extra_symbols, s->n);
    if (s->domain_size > s->nodes)
        return cli_usage_error("--domain-size %u is more than --nodes %u", s->domain_size,
                               s->nodes);
    if (options->versus_n > s->nodes)
        return cli_usage_error("--versus %u,%u is wider than --nodes %u", options->versus_n,
                               options->versus_k, s->nodes);
    if (s->surge_ms > s->surge_period_ms)
        return cli_usage_error("--surge-for is longer than --surge-every");
    return 0;
}

static int check_policy(const struct sim_options *options)
{
    const struct sim_scenario *s = &options->scenario;
    bool reactive = s->policy == SIM_REACTIVE;

    if (s->n < s->nodes && !reactive)
        return cli_usage_error("--code-n is for --policy reactive; the others use all the nodes");
    if (reactive && options->run && s->rate == 0)
        return cli_usage_error("--policy reactive needs --rate; 'liquidsim plan' suggests one");
    if (reactive && (s->objects > 0 || s->daemon))
        return cli_usage_error("--%s is not for --policy reactive",
                               s->daemon ? "daemon" : "objects");
    if (s->target > 0 && s->policy != SIM_REGULATED)
        return cli_usage_error("--target is for --policy regulated");
    if (s->target > 0) {
        uint32_t limit = sim_scenario_plan(s).limit;

        if (s->target >= limit)
            return cli_usage_error("--target %g must be below the limit of %u missing fragments",
                                   s->target, limit);
    }
    return 0;
}

static int check_sizes(const struct sim_options *options, const bool *given)
{
    if (options->run)
        return cli_usage_error("--survive and --survive-domains are for 'liquidsim plan'");
    if (given[OPT_SURVIVE] == given[OPT_SURVIVE_DOMAINS])
        return cli_usage_error("with a list of sizes, give either --survive or --survive-domains");
    if (options->size_count == 0)
        return cli_usage_error("list the sizes of the disks, such as 4TB 8TB 8TB");
    for (int id = 0; id < OPT_COUNT; id++)
        if (given[id] && id != OPT_SURVIVE && id != OPT_SURVIVE_DOMAINS && id != OPT_JSON &&
            id != OPT_VERBOSE && id != OPT_NODE_LIFE)
            return cli_usage_error("--%s is not for a list of sizes", long_options[id].name);
    return 0;
}

/* The volume supplies what the command line has not. With other nodes, its k would make no sense.
 */
static int take_volume(const char *target, sim_volume_fn *describe, struct sim_options *options,
                       bool *given)
{
    bool keeps_k = !given[OPT_NODES];
    struct buffer words = { 0 };
    struct error err;
    int rc = describe(target, &words, &err);

    for (size_t at = 0; rc == 0 && at < words.size;) {
        const char *name = (const char *)words.data + at, *value = name + strlen(name) + 1;

        for (enum option_id id = 0; id < OPT_COUNT; id++) {
            if (strcmp(long_options[id].name, name) == 0 && !given[id] &&
                (id != OPT_K || keeps_k)) {
                rc = parse_option(id, value, options, &err);
                given[id] = true;
            }
        }
        at += strlen(name) + strlen(value) + 2;
    }
    buffer_free(&words);
    return rc < 0 ? cli_fail(&err) : 0;
}

static bool names_a_volume(const struct sim_options *options)
{
    struct stat status;

    return options->size_count == 1 && options->survive.count == 0 &&
           stat(options->sizes[0], &status) == 0 && S_ISDIR(status.st_mode);
}

int sim_parse_options(int argc, char **argv, sim_volume_fn *describe, struct sim_options *options)
{
    bool given[OPT_COUNT] = { false };
    struct error err;
    int code, status;

    *options = (struct sim_options){ .scenario = sim_scenario_default(0, 0) };
    while ((code = cli_next_option(argc, argv, "", long_options, usage)) != -1) {
        if (code < FIRST_CODE)
            return EXIT_USAGE;
        code -= FIRST_CODE;
        if (parse_option((enum option_id)code, optarg, options, &err) < 0)
            return cli_usage_error("--%s: %s", long_options[code].name, err.message);
        given[code] = true;
    }
    if (optind == argc)
        return cli_usage_error("say what to do: plan or run");
    options->run = strcmp(argv[optind], "run") == 0;
    if (!options->run && strcmp(argv[optind], "plan") != 0)
        return cli_usage_error("unknown command '%s'; it is plan or run", argv[optind]);
    options->sizes = argv + optind + 1;
    options->size_count = (size_t)(argc - optind - 1);
    options->plain = options->size_count > 0 && !given[OPT_VERBOSE];
    if (describe && names_a_volume(options)) {
        options->size_count = 0;
        status = take_volume(options->sizes[0], describe, options, given);
        if (status != 0)
            return status;
    }
    if (options->size_count > 0 && (options->run || given[OPT_NODES]))
        return cli_usage_error("unexpected argument '%s'", options->sizes[0]);

    fill_defaults(options, given);
    if (options->size_count > 0 || options->survive.count > 0)
        return check_sizes(options, given);
    status = check_presence(options, given);
    if (status == 0)
        status = check_cluster(options);
    return status == 0 ? check_policy(options) : status;
}

/* mkfs.liquidfs: makes a volume on a set of nodes. */
#include <stdio.h>
#include <strings.h>
#include <sys/stat.h>

#include "admin/alerts/monitor.h"
#include "admin/nodes/create.h"
#include "backend/keyfile.h"
#include "cmd/mkfs/location.h"
#include "cmd/mkfs/summary.h"
#include "policy/weights.h"
#include "util/cli.h"
#include "util/mem.h"
#include "util/progress.h"
#include "util/suggest.h"
#include "util/text.h"
#include "util/units.h"

static const char usage[] =
    "Usage: mkfs.liquidfs [OPTION]... VOLUME [NODE]...\n"
    "Make a liquidfs volume on the nodes, with its local state in the directory VOLUME.\n"
    "\n"
    "A NODE is an http:// or https:// URL, s3://BUCKET/PREFIX or a directory, followed by any\n"
    "tags such as domain=NAME. Ranges and lists, such as {0..401} and {a,b,c}, are expanded.\n"
    "\n"
    "      --nodes FILE      read nodes from FILE, one on each line\n"
    "      --survive N       survive the loss of any N disks, and use disks of any sizes\n"
    "      --survive-domains N\n"
    "                        the same for failure domains, such as hosts\n"
    "      --k K             fragments that hold the data (default: two thirds of the nodes)\n"
    "      --code NAME       reed-solomon or raptorq (default: raptorq above 32 nodes)\n"
    "      --set KEY=VALUE   keep a setting; may be repeated\n"
    "      --key-file FILE   encrypt the volume, with the key or passphrase in FILE\n"
    "      --passphrase      encrypt it with a passphrase that is typed, now and at each mount\n"
    "      --force           erase the volume that is found on the nodes\n"
    "      --dry-run         print what would be made, and change nothing\n"
    "  -h, --help            show this text\n"
    "      --version         show the version\n"
    "\n"
    "Example: mkfs.liquidfs vol 'http://127.0.0.1:7402/{0..401}'\n";

struct mkfs_arguments {
    const char *dir, *nodes_file, *key_file;
    const char *const *words;
    const char **settings;
    size_t word_count, setting_count;
    uint64_t k;
    struct shape shape;
    bool force, dry_run;
};

static void announce_erasure(const struct id *volume, size_t nodes)
{
    progress_clear();
    if (volume)
        printf("Erasing volume %s from %zu node%s\n", id_hex(volume).text, nodes, plural(nodes));
    else
        printf("Erasing a volume without a label from %zu node%s\n", nodes, plural(nodes));
    fflush(stdout);
}

static int parse_codec(const char *name, struct shape *shape)
{
    if (strcasecmp(name, "raptorq") == 0)
        shape->codec = CODEC_RAPTORQ;
    else if (strcasecmp(name, "reed-solomon") == 0)
        shape->codec = CODEC_REED_SOLOMON;
    else
        return cli_usage_error("unknown code '%s'; choose reed-solomon or raptorq", name);
    return 0;
}

static int parse_survive(bool domains, struct survive *survive)
{
    struct error err;
    uint64_t count;

    if (survive->count > 0)
        return cli_usage_error("give only one of --survive and --survive-domains");
    survive->domains = domains;
    if (units_parse_count(optarg, 1, SLOTS_MAX - 1, &count, &err) < 0)
        return cli_usage_error("%s is impossible: %s", survive_option(*survive), err.message);
    survive->count = (uint32_t)count;
    return 0;
}

static int parse_option(int option, struct mkfs_arguments *arguments)
{
    struct error err;

    switch (option) {
    case 'c':
        return parse_codec(optarg, &arguments->shape);
    case 'D':
    case 'S':
        return parse_survive(option == 'D', &arguments->shape.survive);
    case 'd':
        arguments->dry_run = true;
        return 0;
    case 'e':
        arguments->key_file = optarg;
        return 0;
    case 'f':
        arguments->force = true;
        return 0;
    case 'k':
        if (units_parse_count(optarg, 1, SLOTS_MAX - 1, &arguments->k, &err) < 0)
            return cli_usage_error("--k is impossible: %s", err.message);
        return 0;
    case 'n':
        if (arguments->nodes_file)
            return cli_usage_error("--nodes is given twice; join the lists into one");
        arguments->nodes_file = optarg;
        return 0;
    case 'p':
        arguments->key_file = KEYFILE_PROMPT;
        return 0;
    case 's':
        if (strncmp(optarg, "key_file=", strlen("key_file=")) == 0)
            arguments->key_file = optarg + strlen("key_file=");
        else
            arguments->settings[arguments->setting_count++] = optarg;
        return 0;
    default:
        return EXIT_USAGE;
    }
}

static bool is_file(const char *path)
{
    struct stat status;

    return stat(path, &status) == 0 && S_ISREG(status.st_mode);
}

static int parse_arguments(int argc, char **argv, struct mkfs_arguments *arguments)
{
    static const struct option options[] = {
        { "code", required_argument, NULL, 'c' },
        { "dry-run", no_argument, NULL, 'd' },
        { "force", no_argument, NULL, 'f' },
        { "k", required_argument, NULL, 'k' },
        { "key-file", required_argument, NULL, 'e' },
        { "nodes", required_argument, NULL, 'n' },
        { "passphrase", no_argument, NULL, 'p' },
        { "set", required_argument, NULL, 's' },
        { "survive", required_argument, NULL, 'S' },
        { "survive-domains", required_argument, NULL, 'D' },
        { 0 },
    };
    int option;

    while ((option = cli_next_option(argc, argv, "", options, usage)) != -1)
        if (parse_option(option, arguments) != 0)
            return EXIT_USAGE;
    if (arguments->k > 0 && arguments->shape.survive.count > 0)
        return cli_usage_error("%s finds k itself; give it or --k, not both",
                               survive_option(arguments->shape.survive));
    if (optind == argc)
        return cli_usage_error("name the VOLUME, and then its nodes");
    if (strstr(argv[optind], "://"))
        return cli_usage_error("the VOLUME, a local directory, comes before the nodes");
    if (optind + 1 == argc && !arguments->nodes_file)
        return cli_usage_error("name the nodes after the VOLUME, or in a file with --nodes");
    if (optind + 1 < argc && is_file(argv[optind + 1]))
        return cli_usage_error("%s is a file; if it lists the nodes, put --nodes before it",
                               argv[optind + 1]);
    arguments->dir = argv[optind];
    arguments->words = (const char *const *)argv + optind + 1;
    arguments->word_count = (size_t)(argc - optind - 1);
    return 0;
}

static int choose_code(const struct mkfs_arguments *arguments, struct first_nodes *first,
                       struct error *err)
{
    size_t n = first->addresses->count;

    if (arguments->shape.codec == CODEC_REED_SOLOMON && n > CODEC_REED_SOLOMON_MAX_N)
        return error_set(err, -EINVAL, "Reed-Solomon spans at most %d nodes; use --code raptorq",
                         CODEC_REED_SOLOMON_MAX_N);
    first->shape = arguments->shape;
    if (first->shape.survive.count > 0)
        return 0;
    return layout_code(&first->shape, n, arguments->k, &first->code, err);
}

static int prepare_key(const char *key_file, struct error *err)
{
    char passphrase[PASSPHRASE_MAX_BYTES + 1];
    int rc;

    keyfile_warn_of_new(key_file);
    if (!keyfile_is_prompt(key_file))
        return 0;
    rc = keyfile_ask_new(passphrase, err);
    keyfile_remember(rc == 0 ? passphrase : NULL);
    explicit_bzero(passphrase, sizeof(passphrase));
    return rc;
}

static int create_volume(const struct mkfs_arguments *arguments, const char *dir,
                         struct volume **out, struct error *err)
{
    struct volume_seed seed = {
        .id = id_random(&system_os),
        .key_file = arguments->dry_run ? NULL : arguments->key_file,
        .settings = arguments->settings,
        .setting_count = arguments->setting_count,
    };
    struct keyring *keys;
    int rc = keyring_create(&system_os, &seed.id, seed.key_file, &seed.wrapped_key, &keys, err);

    if (rc == 0) {
        keyring_free(keys);
        suggest_set_target(dir);
        rc = volume_create(&system_os, dir, &seed, out, err);
    }
    buffer_free(&seed.wrapped_key);
    return rc;
}

/* A dry run works in a temporary VOLUME, which is never finished and so removes itself. */
static int open_volume(const struct mkfs_arguments *arguments, struct volume **out,
                       struct error *err)
{
    const char *temporary = getenv("TMPDIR") ? getenv("TMPDIR") : "/tmp";
    char *dir;
    int rc;

    if (!arguments->dry_run) {
        rc = create_volume(arguments, arguments->dir, out, err);
        return rc < 0 ? rc : location_check_filesystem(arguments->dir, err);
    }
    dir =
        xasprintf("%s/liquidfs-%s", temporary, id_hex((struct id[]){ id_random(&system_os) }).text);
    rc = location_check_unused(arguments->dir, err);
    if (rc == 0)
        rc = create_volume(arguments, dir, out, err);
    free(dir);
    return rc;
}

static int make(const struct mkfs_arguments *arguments, struct error *err)
{
    struct address_list addresses = { 0 };
    struct buffer report = { 0 };
    struct first_nodes first = {
        .addresses = &addresses,
        .dry_run = arguments->dry_run,
        .report = &report,
        .erasing = arguments->force ? announce_erasure : NULL,
    };
    struct volume *volume = NULL;
    int rc = address_list_load(&addresses, arguments->nodes_file, arguments->words,
                               arguments->word_count, err);
    struct job *job = cli_job();

    if (rc == 0 && !arguments->nodes_file)
        rc = location_check_name(arguments->dir, &addresses, err);
    if (rc == 0)
        rc = choose_code(arguments, &first, err);
    if (rc == 0 && !arguments->dry_run)
        rc = prepare_key(arguments->key_file, err);
    progress_expect("preparing the nodes");
    if (rc == 0)
        rc = open_volume(arguments, &volume, err);
    if (rc == 0)
        rc = nodes_create(volume, &first, job, err);
    progress_clear();
    if (rc == 0)
        summary_print(volume, &report);
    volume_close(volume);
    address_list_free(&addresses);
    buffer_free(&report);
    return rc;
}

int main(int argc, char **argv)
{
    struct mkfs_arguments arguments = {
        .settings = xcalloc((size_t)argc, sizeof(*arguments.settings)),
        .shape = SHAPE_DEFAULT,
    };
    struct error err;
    int status = parse_arguments(argc, argv, &arguments);

    cli_prepare_for_network();
    for (size_t i = 0; status == 0 && i < arguments.setting_count; i++)
        if (monitor_check_setting("", arguments.settings[i], &err) < 0)
            status = cli_fail(&err);
    if (status == 0 && make(&arguments, &err) < 0)
        status = cli_fail(&err);
    free(arguments.settings);
    return cli_finish(status, EXIT_FAILURE);
}

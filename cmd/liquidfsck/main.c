/* liquidfsck: checks a volume, mends it, or rebuilds it from the nodes. */
#include <inttypes.h>
#include <stdio.h>

#include "admin/control/client.h"
#include "admin/status/print.h"
#include "cmd/liquidfsck/commits.h"
#include "util/cli.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/progress.h"
#include "util/suggest.h"
#include "util/target.h"
#include "util/text.h"
#include "util/units.h"
#include "volume/inspect.h"

#define NODE_NOTICES_SHOWN 5
#define TEMPORARY_DIR "/var/tmp" /* /tmp may be too small for a database */

/* From fsck(8). */
enum {
    FSCK_CLEAN = 0,
    FSCK_MENDED = 1,
    FSCK_DAMAGED = 4,
    FSCK_FAILED = 8,
    FSCK_USAGE = 16,
    FSCK_CANCELLED = 32,
};

static const char usage[] =
    "Usage: liquidfsck [-n|-y] [--deep] [--path PATH] [--json] TARGET\n"
    "       liquidfsck --recover [--rollback | --commit N | --as-of TIME] [--force] VOLUME "
    "NODE...\n"
    "       liquidfsck --drill [--rollback | --commit N | --as-of TIME] [--json] NODE...\n"
    "       liquidfsck --list-commits [--json] NODE...\n"
    "Check a liquidfs volume, mounted or not, or rebuild a lost VOLUME from its nodes.\n"
    "\n"
    "  -n               change nothing (the default)\n"
    "  -y               mend what can be mended\n"
    "  -a, -p           check only VOLUME and ask no node, as at boot\n"
    "  --deep           read and verify every symbol\n"
    "  --path PATH      look only at the files below PATH\n"
    "  --json           print the result as JSON\n"
    "  --recover        make VOLUME from the newest commit on the nodes\n"
    "  --rollback       take an older commit if that one is unreadable\n"
    "  --commit N       take the commit with that number\n"
    "  --as-of TIME     take the last commit made by 2026-12-24T18:00:00Z, or 2d ago\n"
    "  --force          with either: take it even if its data is incomplete\n"
    "  --drill          try a recovery and read all data, but write to no node\n"
    "  --list-commits   list the commits on the nodes, and whether their data is whole\n"
    "  --nodes FILE     read the nodes' addresses from FILE\n"
    "  --key-file FILE  the key of an encrypted volume\n"
    "  -o KEY=VALUE     use this setting to open the volume\n"
    "\n"
    "Exit status: 0 sound, 1 mended or recovered, 4 at risk or damaged, 8 could not check,\n"
    "16 wrong usage, 32 interrupted.\n";

struct arguments {
    bool no, yes, preen, force, deep, json;
    bool recover, drill, list, rollback, incomplete_too;
    uint64_t commit;
    int64_t as_of_ms;
    const char *path, *nodes_file, *key_file;
    struct overrides overrides;
    const char *const *operands;
    size_t operand_count;
};

static int take_option(struct arguments *args, int option)
{
    struct error err;

    args->no |= option == 'n';
    args->yes |= option == 'y';
    args->preen |= option == 'a' || option == 'p';
    args->force |= option == 'f';
    args->deep |= option == 'D';
    args->json |= option == 'J';
    args->recover |= option == 'R';
    args->rollback |= option == 'B';
    args->drill |= option == 'T';
    args->list |= option == 'L';
    args->incomplete_too |= option == 'F';
    if (option == 'C' && units_parse_count(optarg, 1, INT64_MAX, &args->commit, &err) < 0)
        return cli_usage_error("--commit: %s; --list-commits shows the numbers", err.message);
    if (option == 'A' &&
        units_parse_past(optarg, os_wall_ms(&system_os), &args->as_of_ms, &err) < 0)
        return cli_usage_error("--as-of: %s", err.message);
    if (option == 'P')
        args->path = optarg;
    if (option == 'N')
        args->nodes_file = optarg;
    if (option == 'K')
        args->key_file = optarg;
    if (option == 'o' && overrides_add(&args->overrides, optarg, &err) < 0)
        return cli_usage_error("%s", err.message);
    return option == '?';
}

static int choices_of_commit(const struct arguments *args)
{
    return args->rollback + (args->commit > 0) + (args->as_of_ms > 0);
}

/* For the three modes that start from the nodes. */
static int check_node_usage(const struct arguments *args)
{
    size_t needed = (size_t)args->recover + !args->nodes_file;

    if (args->recover + args->drill + args->list > 1)
        return cli_usage_error("give only one of --recover, --drill and --list-commits");
    if (args->recover && (args->no || args->deep || args->path || args->json))
        return cli_usage_error("--recover takes none of -n, --deep, --path and --json");
    if (!args->recover && (args->yes || args->preen || args->deep || args->path))
        return cli_usage_error("--drill and --list-commits take none of -y, -p, --deep and --path");
    if (args->list && choices_of_commit(args) > 0)
        return cli_usage_error("--as-of, --rollback and --commit go with --recover or --drill");
    if (choices_of_commit(args) > 1)
        return cli_usage_error("--as-of, --rollback and --commit each choose a commit; give one");
    if (args->operand_count >= needed)
        return 0;
    if (args->recover)
        return cli_usage_error("--recover needs a new VOLUME and the address of at least one node");
    return cli_usage_error("give the address of at least one node");
}

static int parse(int argc, char **argv, struct arguments *args)
{
    static const struct option options[] = {
        { "deep", no_argument, NULL, 'D' },
        { "json", no_argument, NULL, 'J' },
        { "recover", no_argument, NULL, 'R' },
        { "rollback", no_argument, NULL, 'B' },
        { "path", required_argument, NULL, 'P' },
        { "nodes", required_argument, NULL, 'N' },
        { "key-file", required_argument, NULL, 'K' },
        { "commit", required_argument, NULL, 'C' },
        { "force", no_argument, NULL, 'F' },
        { "drill", no_argument, NULL, 'T' },
        { "list-commits", no_argument, NULL, 'L' },
        { "as-of", required_argument, NULL, 'A' },
        { 0 },
    };

    for (int option; (option = cli_next_option(argc, argv, "nyapfo:", options, usage)) != -1;)
        if (take_option(args, option) != 0)
            return EXIT_USAGE;
    args->operands = (const char *const *)argv + optind;
    args->operand_count = (size_t)(argc - optind);
    if (args->no && args->yes)
        return cli_usage_error("-n and -y contradict each other; give one");
    if (args->incomplete_too && !(args->recover && (args->commit || args->as_of_ms)))
        return cli_usage_error("--force goes with --recover --commit, or --recover --as-of");
    if (args->recover || args->drill || args->list)
        return check_node_usage(args);
    if (choices_of_commit(args) > 0 || args->nodes_file)
        return cli_usage_error("--as-of, --rollback, --commit and --nodes go with --recover");
    if (args->operand_count != 1)
        return cli_usage_error("name one mount point or VOLUME");
    return 0;
}

static int failure(const struct error *err)
{
    cli_fail(err);
    return err->code == -EINTR ? FSCK_CANCELLED : FSCK_FAILED;
}

static int recover(const struct arguments *args)
{
    struct recovery recovery = { .os = &system_os,
                                 .dir = args->operands[0],
                                 .key_file = args->key_file,
                                 .rollback = args->rollback,
                                 .commit = args->commit,
                                 .as_of_ms = args->as_of_ms,
                                 .force = args->incomplete_too };
    struct error err;

    if (control_recover(&recovery, &args->overrides, args->nodes_file, args->operands + 1,
                        args->operand_count - 1, &err) < 0)
        return failure(&err);
    return FSCK_MENDED;
}

static int inspect(const struct arguments *args)
{
    const char *dir = getenv("TMPDIR");
    struct address_list addresses = { 0 };
    const struct recovery recovery = { .os = &system_os,
                                       .dir = dir && dir[0] ? dir : TEMPORARY_DIR,
                                       .addresses = &addresses,
                                       .key_file = args->key_file,
                                       .settings = args->overrides.items,
                                       .setting_count = args->overrides.count,
                                       .rollback = args->rollback,
                                       .commit = args->commit,
                                       .as_of_ms = args->as_of_ms };
    json_t *reply = json_object();
    struct error err;
    int status, rc = address_list_load(&addresses, args->nodes_file, args->operands,
                                       args->operand_count, &err);

    if (rc == 0)
        rc = (args->list ? inspect_commits : inspect_drill)(&recovery, reply, cli_job(), &err);
    progress_clear();
    if (rc == 0)
        (args->json ? json_print : args->list ? print_commits : print_drill)(reply);
    status = rc < 0                                       ? failure(&err)
             : args->list || json_flag_at(reply, "whole") ? FSCK_CLEAN
                                                          : FSCK_DAMAGED;
    json_decref(reply);
    address_list_free(&addresses);
    return status;
}

static void print_findings(const json_t *findings)
{
    size_t index, node_notices = 0;
    const json_t *finding;

    json_array_foreach (findings, index, finding) {
        bool of_node = strcmp(json_text_at(finding, "kind"), "node") == 0;

        if (!of_node || ++node_notices <= NODE_NOTICES_SHOWN)
            printf("%s: %s\n", json_text_at(finding, "severity"), json_text_at(finding, "message"));
    }
    if (node_notices > NODE_NOTICES_SHOWN)
        suggest_printf(
            "notice: %zu more missing node%s; 'liquidctl node list TARGET' shows them all\n",
            node_notices - NODE_NOTICES_SHOWN, plural(node_notices - NODE_NOTICES_SHOWN));
}

/* The lost paths are among the damaged ones, in the same order. */
static void print_paths(const json_t *damaged, const json_t *lost)
{
    size_t index, next_lost = 0;
    const json_t *path;

    json_array_foreach (damaged, index, path) {
        bool is_lost = json_equal(path, json_array_get(lost, next_lost));

        next_lost += is_lost;
        printf("damaged file: %s%s\n", json_string_value(path),
               is_lost ? "" : " (cannot be read now, but may be intact)");
    }
}

static void advise_on_files(size_t damaged, size_t lost)
{
    if (damaged > lost)
        printf("Keep the files that may be intact. Mend the cause that is named above, and check "
               "again.\n");
    if (lost > 0)
        printf("%s lost: every node has answered, and too few fragments are left.\n"
               "Unless an old disk or a copy of the nodes has more, remove them or write them "
               "again.\nOne in /.snapshots goes when you delete that snapshot.\n",
               damaged > lost ? "The other damaged files are" : "The damaged files are");
}

static void print_report(const struct arguments *args, const json_t *reply, bool local)
{
    uint64_t objects = json_count_at(reply, "checked_objects");
    const json_t *paths = json_at(reply, "damaged_paths"), *lost = json_at(reply, "lost_paths");

    print_findings(json_at(reply, "findings"));
    print_paths(paths, lost);
    if (local) {
        printf("Checked the database and the staging area, but not the nodes.\n");
    } else {
        printf("Checked %" PRIu64 " object%s", objects, plural(objects));
        if (args->deep)
            printf(", reading %s", units_size(json_count_at(reply, "checked_bytes")).text);
        printf(".\n");
        status_print_verdict(json_at(reply, "status"));
    }
    if (json_array_size(paths) > 0)
        advise_on_files(json_array_size(paths), json_array_size(lost));
    else if (json_count_at(reply, "damage") > 0 && !args->yes)
        suggest_printf("Damage was found; 'liquidfsck -y%s TARGET' mends it.\n",
                       args->deep ? " --deep" : "");
}

/* PATH is from the volume's root, or else is where some mount shows it. */
static json_t *path_in_hex(const char *path, const struct target *target)
{
    char *resolved = target_path_in_volume(target->volume, path);
    struct buffer hex = { 0 };
    json_t *string;

    if (resolved)
        path = resolved;
    buffer_printf(&hex, "%02x", '/');
    for (; *path; path++)
        buffer_printf(&hex, "%02x", (uint8_t)*path);
    string = json_string((const char *)hex.data);
    buffer_free(&hex);
    free(resolved);
    return string;
}

static int check(const struct arguments *args)
{
    struct target target = target_find(args->operands[0]);
    const char *path = args->path ? args->path : target.inside ? args->operands[0] : "";
    bool local = args->preen && !args->force && !args->deep;
    json_t *reply, *request = json_pack("{s:s, s:b, s:b, s:o}", "command",
                                        args->yes ? "mend" : "check", "deep", args->deep, "local",
                                        local, "path_hex", path_in_hex(path, &target));
    struct error err;
    int rc = control_run(target.volume, &args->overrides, request, &reply, &err), status;
    const char *result = json_text_at(reply, "result");

    if (rc < 0)
        print_findings(args->json ? NULL : json_at(reply, "findings"));
    else if (args->json)
        json_print(reply);
    else
        print_report(args, reply, local);
    status = rc < 0                          ? failure(&err)
             : strcmp(result, "clean") == 0  ? FSCK_CLEAN
             : strcmp(result, "mended") == 0 ? FSCK_MENDED
                                             : FSCK_DAMAGED;
    json_decref(request);
    json_decref(reply);
    target_free(&target);
    return status;
}

int main(int argc, char **argv)
{
    struct arguments args = { 0 };
    struct error err;

    if (parse(argc, argv, &args) != 0)
        return FSCK_USAGE;
    if (overrides_add_key_file(&args.overrides, args.key_file, &err) < 0)
        return failure(&err);
    cli_prepare_for_network();
    if (args.drill || args.list)
        return cli_finish(inspect(&args), FSCK_FAILED);
    return cli_finish(args.recover ? recover(&args) : check(&args), FSCK_FAILED);
}

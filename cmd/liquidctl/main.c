/* liquidctl's command line. */
#include "cmd/liquidctl/ctl.h"
#include "util/cli.h"
#include "util/mem.h"
#include "util/text.h"

#define MANY SIZE_MAX

static const char usage[] =
    "Usage: liquidctl COMMAND [OPTION]... TARGET [ARGUMENT]...\n"
    "Manage a liquidfs volume. TARGET is a mount point or a VOLUME, mounted or not.\n"
    "\n"
    "  status [--json] TARGET          health, its consequence and the next command\n"
    "  sync TARGET                     put all that was written on the nodes\n"
    "  umount [--force] MOUNTPOINT     sync, unmount and wait for the daemon to end\n"
    "  info [--json] PATH              where a file lives and what it survives\n"
    "  get [--json] TARGET [KEY]       show settings\n"
    "  set TARGET KEY=VALUE...         change settings, at once and for good\n"
    "  repair TARGET                   repair and move everything now, and wait\n"
    "  gc [--release] TARGET           compact and free space now, and wait\n"
    "  metrics TARGET                  print metrics for Prometheus\n"
    "  rekey TARGET FILE               open the volume with another key file from now on\n"
    "\n"
    "  node list [--json] TARGET\n"
    "  node replace [--force] TARGET OLD [NEW]\n"
    "                                  without NEW, the same address has an empty disk\n"
    "  node replace --blank [--force] TARGET\n"
    "                                  the same for every blank node\n"
    "  node attach [--nodes FILE] TARGET [NODE]...\n"
    "                                  take back disks of this volume, with what they hold\n"
    "  node add [--spare] [--force] [--k K] [--nodes FILE] TARGET [NODE]...\n"
    "  node remove [--force] [--k K] [--nodes FILE] TARGET [NODE]...\n"
    "\n"
    "  follow [--nodes FILE] VOLUME [NODE]...\n"
    "                                  make a read-only VOLUME that follows the writer\n"
    "  promote VOLUME                  make a follower the writer, and fence the old one\n"
    "  republish [--force] VOLUME      keep its tree after the nodes went back in time\n"
    "\n"
    "For a volume that is not mounted:\n"
    "  --key-file FILE                 its key, if not where VOLUME remembers it\n"
    "  -o KEY=VALUE                    use this setting to open it\n"
    "\n"
    "See liquidctl(1) and liquidfs-settings(5).\n";

static const struct option options[] = {
    { "json", no_argument, NULL, 'j' },
    { "spare", no_argument, NULL, 's' },
    { "blank", no_argument, NULL, 'b' },
    { "release", no_argument, NULL, 'r' },
    { "force", no_argument, NULL, 'f' },
    { "k", required_argument, NULL, 'k' },
    { "nodes", required_argument, NULL, 'n' },
    { "key-file", required_argument, NULL, 'K' },
    { 0 },
};

static const struct command {
    const char *name;
    int (*run)(struct invocation *call);
    const char *options; /* besides -o and --key-file */
    size_t min_operands, max_operands;
    const char *operands;
} commands[] = {
    { "status", ctl_status, "j", 1, 1, "TARGET" },
    { "sync", ctl_sync, "", 1, 1, "TARGET" },
    { "umount", ctl_umount, "f", 1, 1, "MOUNTPOINT" },
    { "info", ctl_info, "j", 1, 1, "PATH" },
    { "get", ctl_get, "j", 1, 2, "TARGET [KEY]" },
    { "set", ctl_set, "", 2, MANY, "TARGET KEY=VALUE..." },
    { "repair", ctl_plain, "", 1, 1, "TARGET" },
    { "gc", ctl_plain, "r", 1, 1, "TARGET" },
    { "metrics", ctl_plain, "", 1, 1, "TARGET" },
    { "rekey", ctl_rekey, "", 2, 2, "TARGET FILE" },
    { "follow", ctl_follow, "n", 1, MANY, "VOLUME [NODE]..." },
    { "promote", ctl_plain, "", 1, 1, "VOLUME" },
    { "republish", ctl_plain, "f", 1, 1, "VOLUME" },
    { "node list", ctl_node_list, "j", 1, 1, "TARGET" },
    { "node replace", ctl_node_replace, "bf", 1, MANY, "TARGET OLD [NEW]" },
    { "node attach", ctl_node_change, "n", 1, MANY, "TARGET NODE..." },
    { "node add", ctl_node_change, "sknf", 1, MANY, "TARGET NODE..." },
    { "node remove", ctl_node_change, "knf", 1, MANY, "TARGET NODE..." },
};

/* `given` collects the letters of the options that only some commands take. */
static int parse_options(int argc, char **argv, struct invocation *call, bool given[UINT8_MAX])
{
    struct error err;

    for (int option; (option = cli_next_option(argc, argv, "o:", options, usage)) != -1;) {
        if (option == '?')
            return EXIT_USAGE;
        if (option == 'o' && overrides_add(&call->overrides, optarg, &err) < 0)
            return cli_usage_error("%s", err.message);
        if (option == 'k')
            call->k = optarg;
        if (option == 'n' && call->nodes_file)
            return cli_usage_error("--nodes is given twice; join the lists into one");
        if (option == 'n')
            call->nodes_file = optarg;
        if (option == 'K')
            call->key_file = optarg;
        given[option] = option != 'K';
    }
    call->json = given['j'];
    call->spare = given['s'];
    call->blank = given['b'];
    call->release = given['r'];
    call->force = given['f'];
    call->operands = (const char *const *)argv + optind;
    call->operand_count = (size_t)(argc - optind);
    return 0;
}

/* Takes the command's one or two words off the operands. */
static const struct command *take_command(struct invocation *call)
{
    const char *names[ARRAY_COUNT(commands)], *meant, *first = call->operands[0];
    size_t words =
        call->operand_count > 1 && text_closest(first, (const char *[]){ "node" }, 1) ? 2 : 1;
    char name[128];

    snprintf(name, sizeof(name), "%s%s%s", first, words == 2 ? " " : "",
             words == 2 ? call->operands[1] : "");
    call->operands += words;
    call->operand_count -= words;
    for (size_t i = 0; i < ARRAY_COUNT(commands); i++) {
        names[i] = commands[i].name;
        if (strcmp(names[i], name) == 0)
            return &commands[i];
    }
    meant = text_closest(name, names, ARRAY_COUNT(names));
    if (meant)
        cli_usage_error("unknown command '%s'; did you mean '%s'?", name, meant);
    else if (strncmp(name, "node", 4) == 0)
        cli_usage_error("'node' is followed by list, replace, add or remove");
    else
        cli_usage_error("unknown command '%s'", name);
    return NULL;
}

static int check_call(const struct command *command, const struct invocation *call,
                      const bool given[UINT8_MAX])
{
    for (const struct option *option = options; option->name; option++)
        if (given[option->val] && !strchr(command->options, option->val))
            return cli_usage_error("'%s' has no option --%s", command->name, option->name);
    if (call->operand_count < command->min_operands || call->operand_count > command->max_operands)
        return cli_usage_error("'%s' takes %s", command->name, command->operands);
    return 0;
}

int main(int argc, char **argv)
{
    struct invocation call = { 0 };
    bool given[UINT8_MAX] = { 0 };
    const struct command *command;
    struct error err;

    if (parse_options(argc, argv, &call, given) != 0)
        return EXIT_USAGE;
    if (call.operand_count == 0)
        return cli_usage_error("name a command, such as 'status'");
    command = take_command(&call);
    if (!command || check_call(command, &call, given) != 0)
        return EXIT_USAGE;
    if (overrides_add_key_file(&call.overrides, call.key_file, &err) < 0)
        return cli_fail(&err);
    call.command = command->name;
    cli_prepare_for_network();
    return cli_finish(command->run(&call), EXIT_FAILURE);
}

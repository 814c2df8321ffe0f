/* liquidctl's command line. The table of commands also gives the help, and the help gives the
 * shell's completion. */
#include "cmd/liquidctl/ctl.h"
#include "util/cli.h"
#include "util/mem.h"
#include "util/text.h"

#define MANY SIZE_MAX

/* A command takes the options that its synopsis names, and -o and --key-file. A further row with
 * the same name shows another form. A newline after a summary ends a section of the help. */
static const struct ctl_command commands[] = {
    { "status", "[--verbose | --json | --check | --html] TARGET",
      "health, its consequence and the next command", ctl_status, 1, 1 },
    { "sync", "TARGET", "put all that was written on the nodes", ctl_sync, 1, 1 },
    { "umount", "[--force] MOUNTPOINT", "sync, unmount and wait for the daemon to end", ctl_umount,
      1, 1 },
    { "info", "[--json] PATH", "where a file lives and what it survives", ctl_info, 1, 1 },
    { "get", "[--json] TARGET [KEY]", "show settings", ctl_get, 1, 2 },
    { "set", "TARGET KEY=VALUE...", "change settings, and keep them", ctl_set, 2, MANY },
    { "repair", "TARGET", "repair and move everything now, and wait", ctl_plain, 1, 1 },
    { "scrub", "TARGET", "verify all data now, and wait", ctl_plain, 1, 1 },
    { "gc", "[--release [--force]] TARGET", "compact and free space now, and wait", ctl_plain, 1,
      1 },
    { "metrics", "TARGET", "print metrics for Prometheus", ctl_plain, 1, 1 },
    { "rekey", "TARGET FILE", "open the volume with another key file from now on", ctl_rekey, 2,
      2 },
    { "rekey", "--passphrase TARGET", "the same with a passphrase that is typed\n", ctl_rekey, 1,
      1 },

    { "alert list", "[--json] TARGET", "what needs you, and the next command", ctl_alert_list, 1,
      1 },
    { "alert test", "TARGET", "send a message through alert_command", ctl_plain, 1, 1 },
    { "alert ack", "TARGET ID", "quiet an alert until it worsens", ctl_alert_ack, 2, 2 },
    { "events", "[--json] TARGET", "what has happened to the volume\n", ctl_plain, 1, 1 },

    { "snapshot create", "TARGET [NAME]", "keep the tree as it is now, in .snapshots/NAME",
      ctl_snapshot_create, 1, 2 },
    { "snapshot list", "[--json] TARGET", "each snapshot, and the space that it holds alone",
      ctl_plain, 1, 1 },
    { "snapshot delete", "[--dry-run] [--json] TARGET NAME...",
      "delete snapshots, or only say what that would free", ctl_snapshot_delete, 2, MANY },
    { "snapshot restore", "TARGET NAME", "go back to a snapshot, and keep the present as one\n",
      ctl_snapshot_restore, 2, 2 },

    { "quota set", "DIRECTORY [bytes=SIZE] [inodes=N]",
      "limit what lies below it; 'none' removes a limit", ctl_quota_set, 1, MANY },
    { "quota list", "[--json] TARGET", "each quota, and what is used of it", ctl_plain, 1, 1 },
    { "dedup", "[--dry-run] [--json] PATH", "make files with equal bytes share them\n", ctl_dedup,
      1, 1 },

    { "node list", "[--json] TARGET", "each node's role, state, space and errors", ctl_plain, 1,
      1 },
    { "node clear", "TARGET [NODE]...", "reset the counts of errors and bad data", ctl_node_clear,
      1, MANY },
    { "node replace", "[--dry-run] [--force] TARGET OLD [NEW]",
      "without NEW, the same address has an empty disk", ctl_node_replace, 1, MANY },
    { "node replace", "--blank [--dry-run] [--force] TARGET", "the same for every blank node",
      ctl_node_replace, 1, MANY },
    { "node attach", "[--nodes FILE] TARGET [NODE]...",
      "take back disks of this volume, with what they hold", ctl_node_change, 1, MANY },
    { "node add", "[--spare] [--dry-run] [--force] [--k K] [--nodes FILE] TARGET [NODE]...",
      "widen the code over more nodes, or add spares", ctl_node_change, 1, MANY },
    { "node remove", "[--dry-run] [--force] [--k K] [--nodes FILE] TARGET [NODE]...",
      "move all data off these nodes", ctl_node_change, 1, MANY },
    { "reshape", "[--dry-run] [--force] (--survive N | --survive-domains N | --k K) TARGET",
      "change what the volume survives\n", ctl_reshape, 1, 1 },

    { "follow", "[--nodes FILE] VOLUME [NODE]...",
      "make a read-only VOLUME that follows the writer", ctl_follow, 1, MANY },
    { "promote", "VOLUME", "make a follower the writer, and fence the old one", ctl_plain, 1, 1 },
    { "republish", "[--force] VOLUME", "keep its tree after the nodes went back in time\n",
      ctl_plain, 1, 1 },
};

static const struct option options[OPTION_COUNT + 1] = {
    { "json", no_argument, NULL, OPTION_JSON },
    { "check", no_argument, NULL, OPTION_CHECK },
    { "verbose", no_argument, NULL, OPTION_VERBOSE },
    { "html", no_argument, NULL, OPTION_HTML },
    { "passphrase", no_argument, NULL, OPTION_PASSPHRASE },
    { "spare", no_argument, NULL, OPTION_SPARE },
    { "blank", no_argument, NULL, OPTION_BLANK },
    { "release", no_argument, NULL, OPTION_RELEASE },
    { "force", no_argument, NULL, OPTION_FORCE },
    { "dry-run", no_argument, NULL, OPTION_DRY_RUN },
    { "k", required_argument, NULL, OPTION_K },
    { "survive", required_argument, NULL, OPTION_SURVIVE },
    { "survive-domains", required_argument, NULL, OPTION_SURVIVE_DOMAINS },
    { "nodes", required_argument, NULL, OPTION_NODES },
    { "key-file", required_argument, NULL, OPTION_KEY_FILE },
};

static int parse_options(int argc, char **argv, struct invocation *call)
{
    struct error err;

    for (int option; (option = cli_next_option(argc, argv, "o:", options, NULL)) != -1;) {
        if (option == '?')
            return EXIT_USAGE;
        call->wants_help |= option == 'h';
        if (option == 'o' && overrides_add(&call->overrides, optarg, &err) < 0)
            return cli_usage_error("%s", err.message);
        if (option == OPTION_NODES && call->options[option])
            return cli_usage_error("--nodes is given twice; join the lists into one");
        if (option < OPTION_COUNT)
            call->options[option] = optarg ? optarg : "";
    }
    call->operands = (const char *const *)argv + optind;
    call->operand_count = (size_t)(argc - optind);
    return 0;
}

static const struct ctl_command *find_command(const char *name)
{
    for (size_t i = 0; i < ARRAY_COUNT(commands); i++)
        if (strcmp(commands[i].name, name) == 0)
            return &commands[i];
    return NULL;
}

/* Appends the second words of the commands whose first is `word`, or is close to it. */
static void list_subcommands(const char *word, struct buffer *list)
{
    for (const struct ctl_command *row = commands; row < commands + ARRAY_COUNT(commands); row++) {
        const char *space = strchr(row->name, ' ');
        char *first = xasprintf("%.*s", (int)strcspn(row->name, " "), row->name);

        if (space && row == find_command(row->name) &&
            text_closest(word, (const char *[]){ first }, 1))
            buffer_printf(list, "%s%s", list->size > 0 ? "," : "", space);
        free(first);
    }
}

static void refuse_unknown(const char *name, const char *first, const struct buffer *subcommands)
{
    const char *names[ARRAY_COUNT(commands)], *meant;

    for (size_t i = 0; i < ARRAY_COUNT(commands); i++)
        names[i] = commands[i].name;
    meant = text_closest(name, names, ARRAY_COUNT(names));
    if (operand_is_target(first))
        cli_usage_error("the command comes first, as in 'liquidctl status %s'", first);
    else if (meant)
        cli_usage_error("unknown command '%s'; did you mean '%s'?", name, meant);
    else if (subcommands->size > 0)
        cli_usage_error("'%s' is followed by one of:%s", first, (const char *)subcommands->data);
    else
        cli_usage_error("unknown command '%s'", name);
}

/* Takes the command's one or two words off the operands. */
static const struct ctl_command *take_command(struct invocation *call)
{
    const char *first = call->operands[0];
    struct buffer subcommands = { 0 };
    const struct ctl_command *command;
    size_t words;
    char *name;

    if (!find_command(first))
        list_subcommands(first, &subcommands);
    words = subcommands.size > 0 && call->operand_count > 1 ? 2 : 1;
    name = words == 2 ? xasprintf("%s %s", first, call->operands[1]) : xstrdup(first);
    command = find_command(name);
    if (!command)
        refuse_unknown(name, first, &subcommands);
    call->operands += words;
    call->operand_count -= words;
    buffer_free(&subcommands);
    free(name);
    return command;
}

static bool takes_option(const struct ctl_command *command, const struct option *option)
{
    size_t length = strlen(option->name);

    for (const struct ctl_command *row = commands; row < commands + ARRAY_COUNT(commands); row++)
        for (const char *at = row->synopsis; (at = strstr(at, "--")); at += 2)
            if (strcmp(row->name, command->name) == 0 && strcspn(at + 2, " ]") == length &&
                strncmp(at + 2, option->name, length) == 0)
                return true;
    return option->val == OPTION_KEY_FILE;
}

/* The row that begins with an option that was given, or else the first. */
static const struct ctl_command *choose_form(const struct ctl_command *first, const json_t *flags)
{
    for (const struct ctl_command *row = first; row < commands + ARRAY_COUNT(commands); row++)
        if (strcmp(row->name, first->name) == 0 && strncmp(row->synopsis, "--", 2) == 0 &&
            json_object_getn(flags, row->synopsis + 2, strcspn(row->synopsis + 2, " ")))
            return row;
    return first;
}

/* A word that only begins commands, such as "node". */
static bool is_family(const char *word)
{
    size_t length = strlen(word);

    for (size_t i = 0; i < ARRAY_COUNT(commands); i++)
        if (strncmp(commands[i].name, word, length) == 0 && commands[i].name[length] == ' ')
            return !find_command(word);
    return false;
}

static int help(struct invocation *call)
{
    const struct ctl_command *command;

    if (call->operand_count == 0 || strcmp(call->operands[0], "help") == 0)
        help_print_all(commands, ARRAY_COUNT(commands));
    else if (strcmp(call->operands[0], "settings") == 0)
        help_print_settings();
    else if (call->operand_count == 1 && is_family(call->operands[0]))
        help_print_family(commands, ARRAY_COUNT(commands), call->operands[0]);
    else if ((command = take_command(call)))
        help_print_command(commands, ARRAY_COUNT(commands), command);
    else
        return EXIT_USAGE;
    return cli_finish(EXIT_SUCCESS, EXIT_FAILURE);
}

static int run(struct invocation *call)
{
    const struct ctl_command *command;
    struct error err;

    if (call->operand_count > 0 && strcmp(call->operands[0], "help") == 0) {
        call->wants_help = true;
        call->operands++;
        call->operand_count--;
    }
    if (call->wants_help)
        return help(call);
    if (call->operand_count == 0)
        return cli_usage_error("name a command, such as 'status'");
    command = take_command(call);
    if (!command)
        return EXIT_USAGE;
    for (const struct option *option = options; option->name; option++) {
        if (call->options[option->val] && !takes_option(command, option))
            return cli_usage_error("'%s' has no option --%s", command->name, option->name);
        if (call->options[option->val] && option->has_arg == no_argument)
            json_object_set_new(call->flags, option->name, json_true());
    }
    command = choose_form(command, call->flags);
    if (operands_complete(call, command) != 0)
        return EXIT_USAGE;
    if (call->operand_count < command->min_operands || call->operand_count > command->max_operands)
        return cli_usage_error("'%s' takes %s", command->name, command->synopsis);
    if (overrides_add_key_file(&call->overrides, call->options[OPTION_KEY_FILE], &err) < 0)
        return cli_fail(&err);
    call->command = command->name;
    cli_prepare_for_network();
    return cli_finish(command->run(call), EXIT_FAILURE);
}

int main(int argc, char **argv)
{
    struct invocation call = { .flags = json_object() };
    int status = parse_options(argc, argv, &call);

    if (status == 0)
        status = run(&call);
    json_decref(call.flags);
    operands_free(&call);
    return status;
}

/* The commands that send one request and print its reply. */
#include <inttypes.h>
#include <sys/stat.h>

#include "admin/alerts/alert.h"
#include "admin/status/print.h"
#include "backend/keyfile.h"
#include "cmd/liquidctl/ctl.h"
#include "meta/tree.h"
#include "util/cli.h"
#include "util/file.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/suggest.h"
#include "util/text.h"
#include "util/units.h"
#include "volume/recover.h"

#define OBJECTS_SHOWN 20

/* Prints a failure and returns NULL; otherwise the caller frees the reply. */
static json_t *ask(const struct invocation *call, json_t *request)
{
    struct target target;
    struct error err;
    json_t *reply;
    char *command;

    if (!request) {
        cli_usage_error("an argument is not valid UTF-8; reach that file by another name");
        return NULL;
    }
    target = target_find(call->operands[0]);
    json_object_update(request, call->flags);
    /* A daemon that knows no dry run must refuse it, not overlook the flag. */
    command = xasprintf("%s%s", call->command, call->options[OPTION_DRY_RUN] ? " --dry-run" : "");
    json_put_text(request, "command", command);
    free(command);
    if (control_run(target.volume, &call->overrides, request, &reply, &err) < 0) {
        fputs(json_text_at(reply, "text"), stdout);
        fflush(stdout);
        cli_fail(&err);
        json_decref(reply);
        reply = NULL;
    }
    json_decref(request);
    target_free(&target);
    return reply;
}

static int show(const struct invocation *call, json_t *reply, void (*print)(const json_t *reply))
{
    if (!reply)
        return EXIT_FAILURE;
    if (call->options[OPTION_JSON])
        json_object_del(reply, "text");
    (call->options[OPTION_JSON] ? json_print : print)(reply);
    json_decref(reply);
    return EXIT_SUCCESS;
}

static void print_text(const json_t *reply)
{
    fputs(json_text_at(reply, "text"), stdout);
}

int ctl_tell(const struct invocation *call, json_t *request)
{
    return show(call, ask(call, request), print_text);
}

int ctl_plain(struct invocation *call)
{
    return ctl_tell(call, json_object());
}

/* A monitoring system reads only standard output. */
static void print_failed_check(const struct error *err)
{
    char *printable = text_printable(err->message, strlen(err->message));

    printf("LIQUIDFS CRITICAL - %s\n", printable);
    free(printable);
}

static int check_status(const struct invocation *call)
{
    struct target target = target_find(call->operands[0]);
    json_t *request = json_pack("{s:s}", "command", call->command), *reply = NULL;
    struct error err;
    int status = ALERT_CRITICAL;
    int rc = control_run(target.volume, &call->overrides, request, &reply, &err);

    if (rc == 0 && target.mountpoint && !json_flag_at(reply, "mounted"))
        rc = error_set(&err, -ENOTCONN, "the daemon of %s has died; mount it again",
                       target.mountpoint);
    if (rc < 0)
        print_failed_check(&err);
    else
        status = status_print_check(reply);
    json_decref(request);
    json_decref(reply);
    target_free(&target);
    return status;
}

int ctl_status(struct invocation *call)
{
    if (!!call->options[OPTION_CHECK] + !!call->options[OPTION_JSON] +
            !!call->options[OPTION_HTML] >
        1)
        return cli_usage_error("--check, --json and --html are forms of output; choose one");
    if (call->options[OPTION_HTML]) {
        call->command = "page";
        return ctl_plain(call);
    }
    if (call->options[OPTION_CHECK])
        return check_status(call);
    return show(call, ask(call, json_object()),
                call->options[OPTION_VERBOSE] ? status_print_verbose : status_print);
}

int ctl_alert_list(struct invocation *call)
{
    return show(call, ask(call, json_object()), status_print_alerts);
}

int ctl_alert_ack(struct invocation *call)
{
    return ctl_tell(call, json_pack("{s:s}", "id", call->operands[1]));
}

static void print_object(const json_t *object)
{
    const char *size = "size_bytes";

    if (!json_at(object, "name")) {
        printf("  object of %s: only in the staging area\n",
               units_size(json_count_at(object, size)).text);
        return;
    }
    printf("  object %s of %s: %" PRIu64 " of %" PRIu64 " fragments, %" PRIu64
           " needed; group %" PRIu64 " (%s)\n",
           json_text_at(object, "name"), units_size(json_count_at(object, size)).text,
           json_count_at(object, "fragments"), json_count_at(object, "n"),
           json_count_at(object, "k"), json_count_at(object, "group"),
           json_text_at(object, "class"));
}

static void print_info(const json_t *info)
{
    const json_t *objects = json_at(info, "objects");
    size_t count = json_array_size(objects);
    uint64_t nodes = json_count_at(info, "margin.nodes");
    uint64_t domains = json_count_at(info, "margin.domains");

    printf("%s: inode %" PRIu64 ", in %zu object%s\n", json_text_at(info, "path"),
           json_count_at(info, "inode"), count, plural(count));
    for (size_t i = 0; i < MIN(count, OBJECTS_SHOWN); i++)
        print_object(json_array_get(objects, i));
    if (count > OBJECTS_SHOWN)
        printf("  and %zu more, which --json lists\n", count - OBJECTS_SHOWN);
    if (count == 0)
        printf("It has no data of its own, and is as safe as the volume's metadata.\n");
    else if (!json_flag_at(info, "readable"))
        suggest_printf("Too few fragments can be reached; 'liquidfsck TARGET' tells more.\n");
    else if (json_count_at(info, "staged_objects") > 0)
        suggest_printf(
            "Part of it is not on the nodes yet; 'liquidctl sync TARGET' puts it there.\n");
    else if (domains == 0)
        printf("It survives the loss of %" PRIu64
               " more node%s, but not of a whole failure domain.\n",
               nodes, plural(nodes));
    else
        printf("It survives the loss of %" PRIu64 " more node%s, or of %" PRIu64
               " failure domain%s.\n",
               nodes, plural(nodes), domains, plural(domains));
}

int ctl_find_inode(const char *path, bool or_volume, uint64_t *ino, struct error *err)
{
    struct target target = target_find(path);
    struct stat file, root;
    int rc = 0;

    if (stat(path, &file) < 0)
        rc = error_from_errno(err, errno, "cannot find %s", path);
    else if (target.mountpoint && stat(target.mountpoint, &root) == 0 && root.st_dev == file.st_dev)
        *ino = file.st_ino;
    else if (or_volume && control_is_volume(path))
        *ino = META_ROOT;
    else
        rc = error_set(err, -EINVAL, "%s is not in a liquidfs mount; name a file in one", path);
    target_free(&target);
    return rc;
}

int ctl_info(struct invocation *call)
{
    const char *path = call->operands[0];
    struct error err;
    json_t *reply;
    char *escaped;
    uint64_t ino;

    if (ctl_find_inode(path, false, &ino, &err) < 0)
        return cli_fail(&err);
    reply = ask(call, json_pack("{s:I}", "inode", (json_int_t)ino));
    escaped = text_escape(path, strlen(path));
    json_put_text(reply, "path", escaped);
    free(escaped);
    return show(call, reply, print_info);
}

static void print_settings(const json_t *settings)
{
    const char *key;

    for (size_t i = 0; (key = settings_key(i)); i++)
        printf("%s=%s\n", key, json_text_at(settings, key));
}

static void print_only_value(const json_t *setting)
{
    puts(json_string_value(json_object_iter_value(json_object_iter((json_t *)setting))));
}

static json_t *pick_setting(json_t *settings, const char *key)
{
    json_t *one = settings ? json_pack("{s:s}", key, json_text_at(settings, key)) : NULL;

    json_decref(settings);
    return one;
}

int ctl_get(struct invocation *call)
{
    struct error err;
    char *key;
    int status;

    if (call->operand_count == 1)
        return show(call, ask(call, json_object()), print_settings);
    key = settings_key_of(call->operands[1]);
    if (settings_check_key(key, &err) < 0)
        status = cli_fail(&err);
    else
        status = show(call, pick_setting(ask(call, json_object()), key), print_only_value);
    free(key);
    return status;
}

/* Checked here, where a relative path still has its meaning. */
static int add_assignment(struct invocation *call, const char *assignment, json_t *list,
                          struct error *err)
{
    char *key = settings_key_of(assignment), *value;
    struct settings parsed;
    int rc;

    settings_init(&system_os, &parsed);
    rc = settings_assign(&parsed, assignment, err);
    value = settings_get_given(&parsed, key);
    if (rc == 0 &&
        json_array_append_new(list, json_sprintf("%s=%s", key, value ? value : "default")))
        rc = error_set(err, -EINVAL, "the value of %s is not valid UTF-8", key);
    /* The volume may not open at all with the file that it remembers. */
    if (rc == 0 && value && strstr(key, "_file"))
        rc = overrides_add(&call->overrides, assignment, err);
    settings_free(&parsed);
    free(value);
    free(key);
    return rc;
}

int ctl_set(struct invocation *call)
{
    json_t *request = json_object(), *list = json_put_array(request, "settings");
    struct error err;

    for (size_t i = 1; i < call->operand_count; i++) {
        if (add_assignment(call, call->operands[i], list, &err) < 0) {
            json_decref(request);
            return cli_fail(&err);
        }
    }
    return ctl_tell(call, request);
}

/* To the daemon, a name like /dev/fd/3 would mean some file of its own. Other links are kept. */
static char *path_for_daemon(const char *path)
{
    if (strncmp(path, "/dev/", strlen("/dev/")) == 0 ||
        strncmp(path, "/proc/", strlen("/proc/")) == 0)
        return realpath(path, NULL);
    return path_absolute(path);
}

static int rekey(struct invocation *call, json_t *request)
{
    /* Said first, for the case that this is killed. */
    puts("Keep both key files until this command has ended and says which you need.");
    fflush(stdout);
    return ctl_tell(call, request);
}

/* It is asked for here, since a daemon has no terminal. */
static int rekey_to_passphrase(struct invocation *call)
{
    char passphrase[PASSPHRASE_MAX_BYTES + 1];
    struct error err;
    int status = keyfile_ask_new(passphrase, &err) < 0
                     ? cli_fail(&err)
                     : rekey(call, json_pack("{s:s, s:{s:s}}", "key_file", KEYFILE_PROMPT, "secret",
                                             "passphrase", passphrase));

    explicit_bzero(passphrase, sizeof(passphrase));
    return status;
}

int ctl_rekey(struct invocation *call)
{
    struct error err;
    char *key_file;
    int status;

    if (call->options[OPTION_PASSPHRASE] || keyfile_is_prompt(call->operands[1]))
        return rekey_to_passphrase(call);
    key_file = path_for_daemon(call->operands[1]);
    if (!key_file) {
        error_format_errno(&err, errno, "the key must be in a file that stays; cannot find %s",
                           call->operands[1]);
        return cli_fail(&err);
    }
    keyfile_warn_of_new(key_file);
    status = rekey(call, json_pack("{s:s}", "key_file", key_file));
    free(key_file);
    return status;
}

int ctl_follow(struct invocation *call)
{
    struct recovery recovery = { .os = &system_os,
                                 .dir = call->operands[0],
                                 .key_file = call->options[OPTION_KEY_FILE],
                                 .follower = true };
    struct error err;

    if (call->operand_count == 1 && !call->options[OPTION_NODES])
        return cli_usage_error("'follow' needs the address of at least one node");
    if (control_recover(&recovery, &call->overrides, call->options[OPTION_NODES],
                        call->operands + 1, call->operand_count - 1, &err) < 0)
        return cli_fail(&err);
    return EXIT_SUCCESS;
}

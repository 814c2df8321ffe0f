/* `liquidctl node` and `liquidctl reshape`. Addresses are expanded here, where relative paths have
 * their meaning. */
#include "cmd/liquidctl/ctl.h"
#include "util/cli.h"
#include "util/json.h"
#include "util/mem.h"
#include "util/units.h"

/* Such a command takes nodes' numbers too. */
static bool names_known_nodes(const struct invocation *call)
{
    return strcmp(call->command, "node remove") == 0 || strcmp(call->command, "node clear") == 0;
}

static int check_outside(const struct invocation *call, const struct address_list *list,
                         struct error *err)
{
    struct target target = target_find(call->operands[0]);
    int rc = 0;

    for (size_t i = 0; rc == 0 && target.mountpoint && i < list->count; i++) {
        const char *location = list->items[i].location;

        if (location[0] == '/' && target_holds(target.volume, location))
            rc = error_set(err, -EINVAL,
                           "node %s is inside VOLUME or its mount; give it a directory of its own",
                           location);
    }
    target_free(&target);
    return rc;
}

static int add_nodes(const struct invocation *call, json_t *lines, const char *const *words,
                     size_t count, struct error *err)
{
    const char *file = call->options[OPTION_NODES];
    struct address_list list = { 0 };
    int rc = file || count > 0 ? address_list_load(&list, file, words, count, err) : 0;

    if (rc == 0 && !names_known_nodes(call))
        rc = check_outside(call, &list, err);
    for (size_t i = 0; rc == 0 && i < list.count; i++) {
        char *line = address_format(&list.items[i], true);

        if (json_array_append_new(lines, json_string(line)) < 0)
            rc = error_set(err, -EINVAL, "%s is not valid UTF-8; reach it by another name", line);
        free(line);
    }
    address_list_free(&list);
    return rc;
}

static int send_unless_failed(const struct invocation *call, json_t *request, int rc,
                              const struct error *err)
{
    if (rc == 0)
        return ctl_tell(call, request);
    json_decref(request);
    return cli_fail(err);
}

static bool is_number(const char *word)
{
    return word[0] && !word[strspn(word, "0123456789")];
}

/* A node's number, or its address in the form that the volume knows. */
static int put_old(json_t *request, const char *word, struct error *err)
{
    struct address_list list = { 0 };
    int rc;

    if (is_number(word)) {
        json_put_text(request, "old", word);
        return 0;
    }
    rc = address_list_load(&list, NULL, &word, 1, err);
    if (rc == 0 && list.count != 1)
        rc = error_set(err, -EINVAL, "one node replaces one node; name a single OLD");
    if (rc == 0) {
        char *line = address_format(list.items, false);

        if (json_object_set_new(request, "old", json_string(line)) < 0)
            rc = error_set(err, -EINVAL, "%s is not valid UTF-8; give its number", line);
        free(line);
    }
    address_list_free(&list);
    return rc;
}

int ctl_node_replace(struct invocation *call)
{
    bool blank = call->options[OPTION_BLANK] != NULL;
    json_t *request, *lines;
    struct error err;
    int rc = 0;

    if (blank != (call->operand_count == 1))
        return cli_usage_error("'node replace' takes either TARGET OLD [NEW] or --blank TARGET");
    request = json_object();
    lines = json_put_array(request, "nodes");
    if (!blank)
        rc = put_old(request, call->operands[1], &err);
    if (rc == 0 && !blank)
        rc = add_nodes(call, lines, call->operands + 2, call->operand_count - 2, &err);
    if (rc == 0 && json_array_size(lines) > 1)
        rc = error_set(&err, -EINVAL, "one node replaces one node; name a single NEW");
    return send_unless_failed(call, request, rc, &err);
}

static int add_operands(const struct invocation *call, json_t *lines, struct error *err)
{
    const char **addresses = xcalloc(call->operand_count, sizeof(*addresses));
    size_t count = 0;
    int rc;

    for (size_t i = 1; i < call->operand_count; i++) {
        if (names_known_nodes(call) && is_number(call->operands[i]))
            json_array_append_new(lines, json_string(call->operands[i]));
        else
            addresses[count++] = call->operands[i];
    }
    rc = add_nodes(call, lines, addresses, count, err);
    free(addresses);
    return rc;
}

/* Returns 0, or EXIT_USAGE after a message. */
static int put_number(json_t *request, const char *name, const char *value)
{
    struct error err;
    uint64_t number;

    if (!value)
        return 0;
    if (units_parse_count(value, 1, SLOTS_MAX, &number, &err) < 0)
        return cli_usage_error("--%s: %s", name, err.message);
    json_put_count(request, name, number);
    return 0;
}

/* The options that choose a layout, or NULL after a message. */
static json_t *layout_request(const struct invocation *call)
{
    json_t *request = json_object();

    if (put_number(request, "k", call->options[OPTION_K]) == 0 &&
        put_number(request, "survive", call->options[OPTION_SURVIVE]) == 0 &&
        put_number(request, "survive-domains", call->options[OPTION_SURVIVE_DOMAINS]) == 0)
        return request;
    json_decref(request);
    return NULL;
}

int ctl_reshape(struct invocation *call)
{
    json_t *request = layout_request(call);

    if (!request)
        return EXIT_USAGE;
    if (json_object_size(request) == 1)
        return ctl_tell(call, request);
    json_decref(request);
    return cli_usage_error("'reshape' takes one of --survive, --survive-domains and --k");
}

int ctl_node_change(struct invocation *call)
{
    struct error err;
    json_t *request;
    int rc;

    if (call->operand_count == 1 && !call->options[OPTION_NODES])
        return cli_usage_error("'%s' needs at least one node", call->command);
    request = layout_request(call);
    if (!request)
        return EXIT_USAGE;
    rc = add_operands(call, json_put_array(request, "nodes"), &err);
    return send_unless_failed(call, request, rc, &err);
}

int ctl_node_clear(struct invocation *call)
{
    json_t *request = json_object();
    struct error err;
    int rc = add_operands(call, json_put_array(request, "nodes"), &err);

    return send_unless_failed(call, request, rc, &err);
}

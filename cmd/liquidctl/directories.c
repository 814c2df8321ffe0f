/* The commands that act on a directory of a volume. */
#include <string.h>

#include "cmd/liquidctl/ctl.h"
#include "util/cli.h"
#include "util/json.h"
#include "util/units.h"

/* Takes the request. */
static int tell_of_directory(const struct invocation *call, json_t *request)
{
    struct error err;
    uint64_t ino;

    if (ctl_find_inode(call->operands[0], true, &ino, &err) < 0) {
        json_decref(request);
        return cli_fail(&err);
    }
    json_put_count(request, "inode", ino);
    return ctl_tell(call, request);
}

static const char *value_of(const char *assignment, const char *key)
{
    return strncmp(assignment, key, strlen(key)) == 0 ? assignment + strlen(key) : NULL;
}

static int add_limit(json_t *request, const char *assignment)
{
    const char *bytes = value_of(assignment, "bytes="), *inodes = value_of(assignment, "inodes=");
    const char *key = bytes ? "max_bytes" : "max_inodes";
    uint64_t limit = 0;
    struct error err;

    if (!bytes && !inodes)
        return cli_usage_error("'%s' is no limit; write bytes=SIZE or inodes=N", assignment);
    if (json_at(request, key))
        return cli_usage_error("%s is given twice", bytes ? "bytes=" : "inodes=");
    if (strcasecmp(bytes ? bytes : inodes, "none") != 0 &&
        (bytes ? units_parse_size(bytes, &limit, &err)
               : units_parse_count(inodes, 0, INT64_MAX, &limit, &err)) < 0)
        return cli_usage_error("%s, or 'none'", err.message);
    json_put_count(request, key, limit);
    return 0;
}

int ctl_quota_set(struct invocation *call)
{
    json_t *request = json_object();
    int status = call->operand_count > 1
                     ? 0
                     : cli_usage_error("give bytes=SIZE, inodes=N or both; 'none' removes a limit");

    for (size_t i = 1; status == 0 && i < call->operand_count; i++)
        status = add_limit(request, call->operands[i]);
    if (status == 0)
        return tell_of_directory(call, request);
    json_decref(request);
    return status;
}

int ctl_dedup(struct invocation *call)
{
    return tell_of_directory(call, json_object());
}

/* The commands on snapshots that take names. */
#include "cmd/liquidctl/ctl.h"
#include "util/cli.h"
#include "util/json.h"

static int tell_names(struct invocation *call)
{
    json_t *request = json_object(), *names = json_put_array(request, "names");

    for (size_t i = 1; i < call->operand_count; i++) {
        if (json_array_append_new(names, json_string(call->operands[i])) < 0) {
            json_decref(request);
            return cli_usage_error("the name of a snapshot must be valid UTF-8");
        }
    }
    return ctl_tell(call, request);
}

int ctl_snapshot_take(struct invocation *call)
{
    ctl_push_dirty_pages(call);
    return tell_names(call);
}

int ctl_snapshot_delete(struct invocation *call)
{
    return tell_names(call);
}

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

int ctl_snapshot_create(struct invocation *call)
{
    ctl_push_dirty_pages(call);
    return tell_names(call);
}

/* Whoever names a part of the tree expects the rest to stay as it is. */
static int check_whole_volume(const char *path, struct error *err)
{
    struct target target = target_find(path);
    char *part = target.in_mount ? target_path_in_volume(target.volume, path) : NULL;
    int rc = 0;

    if (part && part[strspn(part, "/")] != '\0')
        rc = error_set(err, -EINVAL,
                       "%s is only a part of the volume, and a restore takes all of it back. "
                       "Nothing was changed. To get that part, copy it out of .snapshots with "
                       "'cp -a'. To restore everything, name %s",
                       path, target.volume);
    free(part);
    target_free(&target);
    return rc;
}

/* It takes a snapshot too. */
int ctl_snapshot_restore(struct invocation *call)
{
    struct error err;

    if (check_whole_volume(call->operands[0], &err) < 0)
        return cli_fail(&err);
    return ctl_snapshot_create(call);
}

int ctl_snapshot_delete(struct invocation *call)
{
    return tell_names(call);
}

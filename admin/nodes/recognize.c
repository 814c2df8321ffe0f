#include "admin/nodes/recognize.h"

#include "cluster/fence/quorum.h"

bool recognize_directory(struct volume *volume, struct endpoint *endpoint, const struct id *node,
                         const struct cancel *cancel)
{
    struct quorum_view view = { .cluster = volume->cluster, .cancel = cancel };
    struct buffer body = { 0 };
    struct commit_file file;
    struct error ignored;
    bool more, ours = false;

    quorum_add(&view, endpoint, node, 0);
    quorum_list(&view);
    for (more = quorum_highest(&view, true, NULL, &file); more && !ours;
         more = quorum_highest(&view, true, &file.stamp, &file))
        ours = quorum_get(&view, &file, &body, &ignored) == 0;
    buffer_free(&body);
    quorum_close(&view);
    return ours;
}

#include "admin/nodes/recognize.h"

#include "cluster/fence/quorum.h"

bool recognize_directory(struct volume *volume, struct endpoint *endpoint, const struct id *node,
                         const struct cancel *cancel)
{
    struct quorum_view view = { .shared = &volume->shared,
                                .cluster = volume->cluster,
                                .cancel = cancel };
    bool ours;

    quorum_add(&view, endpoint, node, 0);
    quorum_list(&view);
    ours = quorum_highest_valid(&view, true).generation > 0;
    quorum_close(&view);
    return ours;
}

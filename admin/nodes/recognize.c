#include "admin/nodes/recognize.h"

#include "cluster/fence/quorum.h"

bool recognize_directory(struct volume *volume, struct endpoint *endpoint, const struct id *node,
                         const struct cancel *cancel)
{
    struct board board = { .cluster = volume->cluster, .cancel = cancel };
    struct buffer body = { 0 };
    struct notice notice;
    struct error ignored;
    bool more, ours = false;

    board_add(&board, endpoint, node, 0);
    board_list(&board);
    for (more = board_highest(&board, true, NULL, &notice); more && !ours;
         more = board_highest(&board, true, &notice.stamp, &notice))
        ours = board_get(&board, &notice, &body, &ignored) == 0;
    buffer_free(&body);
    board_close(&board);
    return ours;
}

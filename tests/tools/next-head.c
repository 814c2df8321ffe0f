/* Sends the head that a VOLUME's writer would send next, without telling that VOLUME. To a writer
 * that has a copy of it open, this is the work of its own future: as if its virtual machine had run
 * on, and was then put back to a snapshot.
 *
 * usage: next-head VOLUME */
#include <stdlib.h>

#include "cluster/fence/fence.h"
#include "cluster/fence/quorum.h"
#include "util/cli.h"
#include "volume/parts.h"
#include "volume/volume.h"

static int send_next(struct volume *volume, struct head *head, struct error *err)
{
    struct quorum_view view = quorum_open(&volume->shared, volume->cluster, true, NULL);
    struct buffer body = { 0 };
    int rc;

    head->parent = head->stamp;
    head->stamp.sequence++;
    head_encode(head, &body);
    quorum_put(&view, &(struct commit_file){ FILE_HEAD, head->stamp }, &body);
    rc = quorum_check(&view, false, err);
    buffer_free(&body);
    quorum_close(&view);
    return rc;
}

int main(int argc, char **argv)
{
    const struct volume_options options = { .access = VOLUME_INSPECT };
    struct volume *volume = NULL;
    struct head head = { 0 };
    struct error err;
    int rc;

    if (argc != 2)
        return cli_usage_error("give a VOLUME");
    cli_prepare_for_network();
    rc = volume_open(&system_os, argv[1], &options, &volume, &err);
    if (rc == 0)
        head = fence_copy_head(volume->fence);
    if (rc == 0)
        rc = send_next(volume, &head, &err);
    head_free(&head);
    volume_close(volume);
    return rc < 0 ? cli_fail(&err) : EXIT_SUCCESS;
}

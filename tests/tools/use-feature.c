/* use-feature VOLUME: records that an unmounted volume uses the feature "snapshots". */
#include <stdlib.h>

#include "meta/meta.h"
#include "util/cli.h"
#include "util/os.h"

int main(int argc, char **argv)
{
    struct meta *meta = NULL;
    struct error err;
    int rc;

    if (argc != 2)
        return cli_usage_error("give a VOLUME");
    rc = meta_open(&system_os, argv[1], false, &meta, &err);
    if (rc == 0)
        rc = meta_explain(meta, meta_feature_use(meta, FEATURE_SNAPSHOTS), &err);
    if (rc == 0)
        rc = meta_flush(meta, &err);
    meta_close(meta);
    return rc < 0 ? cli_fail(&err) : EXIT_SUCCESS;
}

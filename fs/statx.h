/* statx(2), which alone gives a file's birth time. Linux 6.6 and later ask for it, but libfuse
 * knows the request only from 3.18 on. So it is answered here, before libfuse sees it. */
#pragma once

#include "fs/filesystem.h"

/* A dispatcher_serve_fn, for a struct filesystem. It passes any other request on to libfuse. */
void statx_or_dispatch(void *filesystem, const struct fuse_buf *request);

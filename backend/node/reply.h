/* liquidnode's answers. */
#pragma once

#include <microhttpd.h>

#include "backend/node/keeper.h"

/* `path` is for the log. An `rc` of 0 gives `success`, and any other the status that fits it. */
enum MHD_Result reply_outcome(struct MHD_Connection *connection, const char *path, int rc,
                              unsigned success);
enum MHD_Result reply_status(struct MHD_Connection *connection, unsigned status);
enum MHD_Result reply_file(struct MHD_Connection *connection, const char *root, const char *path,
                           bool with_body);
enum MHD_Result reply_listing(struct MHD_Connection *connection, const char *root, const char *path,
                              struct keeper *keeper);

/* Changing the key file that wraps the volume key, here and in the nodes' labels. */
#pragma once

#include "volume/volume.h"

/* Once the file is in force here, `report` says which files to keep, even on a failure. */
int volume_rekey(struct volume *volume, const char *key_file, struct buffer *report,
                 const struct cancel *cancel, struct error *err);

/* Before a follower is promoted, whose key file may be older than the writer's. */
int key_defer_to_labels(struct volume *volume, struct error *err);

/* After a recovery or a promotion: mends the labels if it may, and says which key files to keep. */
void key_take_over(struct volume *volume, struct buffer *report, const struct cancel *cancel);

/* Whether a directory is fit to be the VOLUME. */
#pragma once

#include "backend/address.h"

/* Refuses a VOLUME that is named like the first of a series of disks, whose others are the nodes.
 * Warns of one that is a whole disk beside them. */
int location_check_name(const char *dir, const struct address_list *nodes, struct error *err);

/* Refuses a VOLUME, which exists by now, on a filesystem that lacks what a mount needs. */
int location_check_filesystem(const char *dir, struct error *err);

/* For a dry run, which must not create it: refuses one that has content, or no directory above. */
int location_check_unused(const char *dir, struct error *err);

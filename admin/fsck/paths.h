/* From broken objects to damaged files. The code is systematic, so a file in an object that cannot
 * be decoded may still lie wholly on nodes that are left; only reading it tells. */
#pragma once

#include "admin/fsck/checker.h"

int check_paths(struct checker *checker, struct error *err);

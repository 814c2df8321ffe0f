/* What a new volume costs and what it survives, on standard output. */
#pragma once

#include "repair/volume.h"

void summary_print(struct volume *volume);

/* The replies of volume/inspect.h, for people. */
#pragma once

#include <jansson.h>

void print_commits(const json_t *reply);
void print_drill(const json_t *reply);

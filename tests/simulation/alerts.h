/* Compares a status's alerts with its health, and with what has really happened to the nodes. */
#pragma once

#include "tests/simulation/commands.h"

void alerts_check(const struct site *site, const struct outcome *outcome);

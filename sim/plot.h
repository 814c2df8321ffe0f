/* Charts as a picture, drawn by gnuplot. */
#pragma once

#include "sim/chart.h"
#include "util/error.h"

/* Writes the charts one below the other as SVG. If gnuplot fails, `path` is left as it was. */
int sim_plot(const struct sim_charts *charts, const char *path, struct error *err);

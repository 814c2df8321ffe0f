#include "sim/plot.h"

#include <math.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "util/units.h"

#define MAX_TICS 7
#define WIDTH 880
#define PANEL_HEIGHT 300

struct unit {
    double size;
    const char *name;
};

struct plot_range {
    double low_x, high_x, high_y;
};

static struct plot_range range_of(const struct sim_charts *charts, enum sim_chart chart)
{
    struct plot_range range = { INFINITY, 0, 0 };

    for (const struct sim_series *s = charts->series; s < charts->series + charts->count; s++) {
        for (size_t i = 0; i < s->count && s->chart == chart; i++) {
            range.low_x = fmin(range.low_x, s->points[i].x);
            range.high_x = fmax(range.high_x, s->points[i].x);
            range.high_y = fmax(range.high_y, s->points[i].y);
        }
    }
    return range;
}

/* The last of the ascending units of which `value` has at least ten, or else the first. */
static struct unit pick_unit(const struct unit *units, size_t count, double value)
{
    while (count > 1 && value < 10 * units[count - 1].size)
        count--;
    return units[count - 1];
}

static struct unit rate_unit(double rate)
{
    static const struct unit units[] = {
        { 1, "B/s" },        { 0x1p10, "KiB/s" }, { 0x1p20, "MiB/s" },
        { 0x1p30, "GiB/s" }, { 0x1p40, "TiB/s" }, { 0x1p50, "PiB/s" },
    };

    return pick_unit(units, ARRAY_COUNT(units), rate);
}

static struct unit time_unit(double days)
{
    static const struct unit units[] = {
        { 1.0 / 86400, "seconds" }, { 1.0 / 1440, "minutes" }, { 1.0 / 24, "hours" }, { 1, "days" },
        { 365.25, "years" },
    };

    return pick_unit(units, ARRAY_COUNT(units), days);
}

static void write_rate_tics(FILE *script, struct plot_range range)
{
    int first = ilogb(range.low_x), last = ilogb(range.high_x);

    fputs("set xtics (", script);
    for (int power = first; power <= last; power += 1 + (last - first) / MAX_TICS)
        fprintf(script, "%s'%s' %.9g", power > first ? ", " : "", units_rate(ldexp(1, power)).text,
                ldexp(1, power));
    fputs(")\n", script);
}

/* Returns what to divide the points by. */
static struct sim_point write_axes(FILE *script, enum sim_chart chart, struct plot_range range)
{
    struct unit x = { 1, NULL }, y = { 1, NULL };

    if (chart == SIM_CHART_RATE) {
        x = time_unit(range.high_x);
        y = rate_unit(range.high_y);
        fprintf(script,
                "set title 'Repair rate over time'; set xlabel '%s'; set ylabel '%s'\n"
                "set xrange [0:%g]; set yrange [0:%g]\n",
                x.name, y.name, range.high_x > 0 ? range.high_x / x.size : 1,
                range.high_y > 0 ? 1.05 * range.high_y / y.size : 1);
    } else if (chart == SIM_CHART_QUEUE) {
        fputs(
            "set title 'Fragments left along the repair queue'\n"
            "set xlabel 'share of the data, from just repaired to next in line'\n"
            "set ylabel 'fragments'; set xrange [0:1]; set offsets 0, 0, graph 0.05, graph 0.05\n",
            script);
    } else {
        fputs("set title 'Mean time to data loss by formula'; set xlabel 'peak repair rate'\n"
              "set ylabel 'years'; set logscale xy; set format y '1e%T'; unset mytics\n"
              "set autoscale xfix\n",
              script);
        write_rate_tics(script, range);
    }
    return (struct sim_point){ x.size, y.size };
}

static void write_panel(FILE *script, const struct sim_charts *charts, enum sim_chart chart)
{
    static const char *const styles[] = {
        [SIM_STEPS] = "steps lw 1.5",
        [SIM_CURVE] = "lines lw 2",
        [SIM_LEVEL] = "lines dt 2",
        [SIM_MARK] = "points pt 7",
    };
    static const char *const colours[] = { "#0072b2", "#d55e00", "#009e73" };
    const struct sim_series *s, *end = charts->series + charts->count;
    struct sim_point scale;
    size_t drawn = 0;

    fputs("unset logscale; unset offsets; set autoscale; set format; set xtics autofreq\n", script);
    scale = write_axes(script, chart, range_of(charts, chart));
    for (s = charts->series; s < end; s++) {
        if (s->chart != chart)
            continue;
        fprintf(script, "%s '-' with %s lc rgb '%s' title '%s'", drawn ? "," : "plot",
                styles[s->shape],
                s->shape == SIM_LEVEL ? "#555555" : colours[drawn % ARRAY_COUNT(colours)], s->name);
        drawn++;
    }
    fputc('\n', script);
    for (s = charts->series; s < end; s++) {
        if (s->chart != chart)
            continue;
        for (size_t i = 0; i < s->count; i++)
            fprintf(script, "%.9g %.9g\n", s->points[i].x / scale.x, s->points[i].y / scale.y);
        fputs(s->count > 0 ? "e\n" : "0 0\ne\n", script);
    }
}

static void write_script(FILE *script, const struct sim_charts *charts)
{
    bool present[SIM_CHART_COUNT] = { false };
    int panels = 0;

    for (size_t i = 0; i < charts->count; i++) {
        panels += !present[charts->series[i].chart];
        present[charts->series[i].chart] = true;
    }
    fprintf(script,
            "set terminal svg size %d,%d font 'sans-serif,12' noenhanced background 'white'\n"
            "set border 3; set tics nomirror out; set grid ytics lt 1 lc rgb '#e4e4e4'\n"
            "set key rmargin top Left reverse samplen 2\n"
            "set lmargin 11; set rmargin 29; set multiplot layout %d,1\n",
            WIDTH, panels * PANEL_HEIGHT, panels);
    for (enum sim_chart chart = 0; chart < SIM_CHART_COUNT; chart++) {
        if (present[chart])
            write_panel(script, charts, chart);
    }
    fputs("unset multiplot\n", script);
}

/* The picture comes back on standard output, so that no file name enters the script. */
static int run_gnuplot(FILE *script, FILE *picture, struct error *err)
{
    char program[] = "gnuplot", no_init_files[] = "--default-settings";
    char *argv[] = { program, no_init_files, NULL };
    posix_spawn_file_actions_t actions;
    int rc, status;
    pid_t pid;

    if (fflush(script) != 0 || ferror(script) || fseek(script, 0, SEEK_SET) != 0)
        return error_from_errno(err, errno, "--plot: cannot write a temporary file");
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, fileno(script), STDIN_FILENO);
    posix_spawn_file_actions_adddup2(&actions, fileno(picture), STDOUT_FILENO);
    rc = posix_spawnp(&pid, program, &actions, NULL, argv, environ);
    posix_spawn_file_actions_destroy(&actions);
    if (rc == ENOENT)
        return error_set(err, -ENOENT, "--plot needs gnuplot; install gnuplot-nox, or use --csv");
    if (rc != 0)
        return error_from_errno(err, rc, "--plot: cannot start gnuplot");
    if (waitpid(pid, &status, 0) < 0 || !WIFEXITED(status) || WEXITSTATUS(status) != 0)
        return error_set(err, -EIO, "--plot: gnuplot failed; --csv gives the points");
    return 0;
}

static int save(FILE *picture, const char *path, struct error *err)
{
    FILE *out = fopen(path, "we");
    char chunk[BUFSIZ];
    size_t bytes;
    bool failed;

    if (!out)
        return error_from_errno(err, errno, "--plot: cannot create %s", path);
    rewind(picture);
    while ((bytes = fread(chunk, 1, sizeof(chunk), picture)) > 0)
        fwrite(chunk, 1, bytes, out);
    failed = ferror(picture) || ferror(out);
    if (fclose(out) != 0 || failed)
        return error_from_errno(err, errno, "--plot: cannot write %s", path);
    return 0;
}

int sim_plot(const struct sim_charts *charts, const char *path, struct error *err)
{
    FILE *script = tmpfile(), *picture = tmpfile();
    int rc;

    if (!script || !picture) {
        rc = error_from_errno(err, errno, "--plot: cannot make a temporary file");
        goto out;
    }
    write_script(script, charts);
    rc = run_gnuplot(script, picture, err);
    if (rc == 0)
        rc = save(picture, path, err);
out:
    if (script)
        fclose(script);
    if (picture)
        fclose(picture);
    return rc;
}

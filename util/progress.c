#include "util/progress.h"

#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

#include "util/clock.h"

#define BAR_WIDTH 30
#define REDRAW_MS 100

static int64_t drawn_ms;

void progress_show(const char *label, uint64_t done, uint64_t total)
{
    static const char full[BAR_WIDTH + 1] = "##############################";
    int64_t now_ms = clock_ms();
    double fraction;

    if (now_ms - drawn_ms < REDRAW_MS || !isatty(STDERR_FILENO))
        return;
    drawn_ms = now_ms;
    if (total == 0) {
        fprintf(stderr, "\r%s: %" PRIu64 "\033[K", label, done);
        return;
    }
    fraction = (double)MIN(done, total) / (double)total;
    fprintf(stderr, "\r%s [%-*.*s] %3.0f%%\033[K", label, BAR_WIDTH, (int)(fraction * BAR_WIDTH),
            full, 100 * fraction);
}

void progress_clear(void)
{
    if (drawn_ms != 0)
        fputs("\r\033[K", stderr);
    drawn_ms = 0;
}

#include "util/progress.h"

#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "util/clock.h"
#include "util/units.h"

#define BAR_WIDTH 30
#define REDRAW_MS 100
#define QUIET_MS SECOND_MS

/* Not ranked, since the log takes it under any other. */
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static bool on_terminal;

static struct {
    char label[64]; /* empty while nothing is under way */
    uint64_t first_done, done, total;
    int64_t began_ms, due_ms;
    bool drawn;
} line;

static void erase(void)
{
    if (line.drawn)
        fputs("\r\033[K", stderr);
    line.drawn = false;
}

static void draw_bar(int64_t taken_ms)
{
    static const char full[BAR_WIDTH + 1] = "##############################";
    double fraction = (double)MIN(line.done, line.total) / (double)line.total;

    fprintf(stderr, " [%-*.*s] %3.0f%%", BAR_WIDTH, (int)(fraction * BAR_WIDTH), full,
            100 * fraction);
    if (taken_ms >= 2 * SECOND_MS && line.done > line.first_done && line.done < line.total) {
        double ms_each = (double)taken_ms / (double)(line.done - line.first_done);
        double left_ms = MIN(ms_each * (double)(line.total - line.done), (double)YEAR_MS);

        fprintf(stderr, ", %s left", units_time_in_words((int64_t)left_ms).text);
    }
}

static void draw_if_due(void)
{
    int64_t now_ms = clock_ms(), taken_ms = now_ms - line.began_ms;

    if (!line.label[0] || now_ms < line.due_ms)
        return;
    fprintf(stderr, "\r%s", line.label);
    if (line.total > 0 && (line.done > 0 || line.total > 1))
        draw_bar(taken_ms);
    else if (line.done > 0)
        fprintf(stderr, ": %" PRIu64 ", for %" PRId64 " s", line.done, taken_ms / SECOND_MS);
    else
        fprintf(stderr, ", for %" PRId64 " s", taken_ms / SECOND_MS);
    fputs("\033[K", stderr);
    line.drawn = true;
    line.due_ms = now_ms + REDRAW_MS;
}

static void *keep_drawing(void *unused)
{
    while (poll(NULL, 0, 2 * REDRAW_MS) == 0) {
        pthread_mutex_lock(&mutex);
        draw_if_due();
        pthread_mutex_unlock(&mutex);
    }
    return unused;
}

static void start(void)
{
    sigset_t all, before;
    pthread_t thread;

    on_terminal = isatty(STDERR_FILENO);
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    if (on_terminal && pthread_create(&thread, NULL, keep_drawing, NULL) == 0)
        pthread_detach(thread);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

static void update(const char *label, uint64_t done, uint64_t total, int64_t quiet_ms)
{
    bool is_new;

    pthread_once(&once, start);
    if (!on_terminal)
        return;
    pthread_mutex_lock(&mutex);
    is_new = strncmp(label, line.label, sizeof(line.label) - 1) != 0;
    if (is_new)
        line.due_ms = clock_ms() + (line.drawn ? 0 : quiet_ms);
    if (is_new || done < line.done) {
        snprintf(line.label, sizeof(line.label), "%s", label);
        line.first_done = done;
        line.began_ms = clock_ms();
    }
    line.done = done;
    line.total = total;
    draw_if_due();
    pthread_mutex_unlock(&mutex);
}

void progress_show(const char *label, uint64_t done, uint64_t total)
{
    update(label, done, total, 0);
}

void progress_expect(const char *label)
{
    update(label, 0, 0, QUIET_MS);
}

void progress_clear(void)
{
    pthread_mutex_lock(&mutex);
    erase();
    line.label[0] = '\0';
    pthread_mutex_unlock(&mutex);
}

void progress_suspend(void)
{
    pthread_mutex_lock(&mutex);
    erase();
}

void progress_resume(void)
{
    line.due_ms = clock_ms() + REDRAW_MS;
    pthread_mutex_unlock(&mutex);
}

/* The product's log. The linker sends it here, where it joins the history and tells what work is
 * under way. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "tests/simulation/world.h"
#include "util/log.h"
#include "util/mem.h"

static const char *const work_names[WORK_KINDS] = {
    [WORK_UPLOAD] = "upload ",         [WORK_COMMIT] = "commit ", [WORK_CHECKPOINT] = "checkpoint ",
    [WORK_COMPACTION] = "compaction ", [WORK_REPAIR] = "repair ", [WORK_MOVE] = "move ",
    [WORK_RECOVERY] = "recovery ",
};

static void note_origin(struct site *site, enum work work, uint64_t object)
{
    if (work == WORK_UPLOAD)
        table_put(&site->uploads, object,
                  xmemdup(&(struct upload){ object, scheduler_now_us() }, sizeof(struct upload)));
    else if (work == WORK_MOVE)
        table_remove(&site->uploads, object);
}

/* The lines of util/trace.h are "WORK NUMBER begins", and then "ends" or "fails". */
static void follow_work(struct site *site, const char *text)
{
    const char *verb = strrchr(text, ' ');

    for (size_t work = 0; work < WORK_KINDS; work++) {
        if (strncmp(text, work_names[work], strlen(work_names[work])) != 0)
            continue;
        if (strcmp(verb, " begins") == 0) {
            note_origin(site, work, strtoull(text + strlen(work_names[work]), NULL, 10));
            site->work[work]++;
            scheduler_wake(&site->work[work], true);
        } else if (strcmp(verb, " ends") == 0 || strcmp(verb, " fails") == 0) {
            site->work[work]--;
        }
        if (strcmp(verb, " ends") == 0 && (work == WORK_COMMIT || work == WORK_CHECKPOINT))
            count(COUNT_COMMITS);
    }
}

__typeof__(log_message) __wrap_log_message;

void __wrap_log_message(int level, const char *format, ...)
{
    struct site *site = site_of(scheduler_group());
    char text[1024];
    va_list args;

    va_start(args, format);
    vsnprintf(text, sizeof(text), format, args);
    va_end(args);
    if (level == LOG_DEBUG)
        follow_work(site, text);
    if (level < LOG_DEBUG || verbosity > QUIET)
        tell_detail("%s: (%s)", site->name, text);
}

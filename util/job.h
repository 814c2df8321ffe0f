/* Long work that somebody may be watching. A NULL job is silent and is never cancelled. */
#pragma once

#include "util/cancel.h"

struct job {
    const struct cancel *cancel;

    /* May be NULL. Called on the thread that was given the job; a total of 0 is unknown. */
    void (*progress)(struct job *job, const char *label, uint64_t done, uint64_t total);
};

static inline const struct cancel *job_cancel(const struct job *job)
{
    return job ? job->cancel : NULL;
}

static inline void job_progress(struct job *job, const char *label, uint64_t done, uint64_t total)
{
    if (job && job->progress)
        job->progress(job, label, done, total);
}

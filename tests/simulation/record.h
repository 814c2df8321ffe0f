/* What a history leaves behind: a log for the reader of a failure, and counts. Each history runs in
 * a process of its own and writes these to shared memory, so they outlast even a crash. */
#pragma once

#include "util/base.h"

/* X(name, histories, times, words): a run fails unless it happens so often in so many histories. */
#define COUNTERS(X)                                                                                \
    X(OPERATIONS, 100, 20000, "operations on files")                                               \
    X(COMMITS, 100, 500, "commits")                                                                \
    X(FAULTS, 100, 200, "faults")                                                                  \
    X(COMMANDS, 100, 500, "commands")                                                              \
    X(CRASH_IN_UPLOAD, 200, 1, "a crash during an upload")                                         \
    X(CRASH_IN_COMMIT, 200, 1, "a crash during a commit")                                          \
    X(CRASH_IN_CHECKPOINT, 200, 1, "a crash during a checkpoint")                                  \
    X(CRASH_IN_COMPACTION, 200, 1, "a crash during a compaction")                                  \
    X(CRASH_IN_REPAIR, 200, 1, "a crash during a repair")                                          \
    X(CRASH_IN_MOVE, 200, 1, "a crash during a move")                                              \
    X(CRASH_IN_RECOVERY, 200, 1, "a crash during a recovery")                                      \
    X(CRASH_IN_COMMAND, 200, 1, "a crash during a command")                                        \
    X(CRASH_LOSES_CHANGES, 200, 1, "a crash that loses changes")                                   \
    X(TAKEOVER_IN_COMMIT, 200, 1, "a takeover during a commit")                                    \
    X(TAKEOVER_IN_MOVE, 200, 1, "a takeover during a move")                                        \
    X(TAKEOVER_OF_FROZEN, 200, 1, "a writer that thaws after a takeover")                          \
    X(OLDER_TREE_TAKEN, 200, 1, "a recovery of an older commit")                                   \
    X(STALE_REFUSAL, 200, 1, "a change that a stale VOLUME refuses")                               \
    X(WENT_BACK_NOTICED, 200, 1, "nodes that are noticed to have gone back")                       \
    X(UNSYNCED_FRAGMENT_LOST, 200, 1, "a fragment lost before it was synced")                      \
    X(LATE_DELETE, 200, 1, "a DELETE that outlives its sender")                                    \
    X(NO_SPACE, 200, 1, "a write that finds no space")                                             \
    X(READ_FAILS, 200, 1, "a read that fails")                                                     \
    X(UNAVOIDABLE_LOSS, 200, 1, "a loss that was unavoidable")                                     \
    X(FOLLOWER_ADVANCES, 200, 1, "a follower that takes a commit")                                 \
    X(OVER_QUOTA, 100, 20, "a change that a quota refuses")                                        \
    X(QUOTA_AT_MOUNT, 100, 10, "a quota that is checked at a mount")                               \
    X(DEDUPLICATED, 100, 3, "a deduplication that shares files")                                   \
    X(SNAPSHOT_READ, 100, 200, "a read of a snapshot")                                             \
    X(SNAPSHOT_RESTORED, 100, 10, "a restored snapshot")                                           \
    X(SNAPSHOT_DELETED, 100, 10, "a deleted snapshot")                                             \
    X(NODE_UNPLUGGED, 200, 1, "a removed node that is unplugged")                                  \
    X(SYNC_AUDITED, 200, 1, "a sync that is put to the test")                                      \
    X(HEALTH_AUDITED, 200, 1, "an ok that is put to the test")                                     \
    X(WHOLE_ENDING, 100, 90, "a history that passes every check of the ending")

#define COUNTER_NAME(name, histories, times, words) COUNT_##name,
enum counter {
    COUNTERS(COUNTER_NAME) COUNTER_COUNT
};

#define EVENTS_MAX 64

struct tally {
    uint64_t counts[COUNTER_COUNT];
    uint64_t events[EVENTS_MAX]; /* by their place in events.c */
    uint64_t requests, digest;
};

enum verbosity {
    QUIET,
    SHOW_STEPS,    /* every line, as it happens */
    SHOW_REQUESTS, /* and every request, and the product's debug messages */
};

extern struct tally *tally;
extern enum verbosity verbosity;

/* Once, before the first fork; and before each history. */
void record_open(void);
void record_begin(void);

/* Prints what was told, and the last few details, each line after `prefix`. */
void record_print(const char *prefix);

/* The last line, which after a failure says what was violated. */
const char *record_verdict(void);

/* For a fork that is to leave no trace. */
struct record_mark {
    struct tally tally;
    size_t lines;
};

struct record_mark record_mark(void);
void record_rewind(const struct record_mark *mark);

void tell(const char *format, ...) PRINTF_LIKE(1, 2);
void tell_detail(const char *format, ...) PRINTF_LIKE(1, 2);

static inline void count(enum counter counter)
{
    tally->counts[counter]++;
}

/* Ends the process of a history, or of a fork of it. */
_Noreturn void history_exit(int status);

/* Ends the history as a failure. `invariant` is one of invariants.h. */
_Noreturn void violate(const char *invariant, const char *format, ...) PRINTF_LIKE(2, 3);

#define require(condition, ...) ((condition) ? (void)0 : violate(__VA_ARGS__))

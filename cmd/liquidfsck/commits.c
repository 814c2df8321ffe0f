#include "cmd/liquidfsck/commits.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "util/json.h"
#include "util/text.h"
#include "util/units.h"

static void print_absent_nodes(const json_t *reply)
{
    uint64_t missing = json_count_at(reply, "missing_nodes");
    uint64_t left_out = json_count_at(reply, "left_out_nodes");

    if (left_out > 0)
        printf("The given nodes may be a copy, so %" PRIu64 " other node%s not asked.\n", left_out,
               left_out == 1 ? " was" : "s were");
    if (missing > 0)
        printf("%" PRIu64 " node%s missing. More may be readable once all are back.\n", missing,
               missing == 1 ? " is" : "s are");
}

static void print_commit(const json_t *commit)
{
    const char *state = json_text_at(commit, "state"), *time = json_text_at(commit, "time");

    printf("%10" PRIu64 "  %-20s  ", json_count_at(commit, "number"), time[0] ? time : "-");
    if (json_at(commit, "inodes"))
        printf("%10" PRIu64 "  %10s  ", json_count_at(commit, "inodes"),
               units_size(json_count_at(commit, "bytes")).text);
    else
        printf("%10s  %10s  ", "-", "-");
    if (strcmp(state, "incomplete") == 0)
        printf("%s: %s\n", state, json_text_at(commit, "reason"));
    else if (strcmp(state, "unavailable") == 0)
        printf("%s: nodes that may have its metadata are missing, or refuse\n", state);
    else if (strcmp(state, "unreadable") == 0)
        printf("%s: its metadata is deleted or damaged\n", state);
    else
        printf("%s\n", state);
}

void print_commits(const json_t *reply)
{
    const json_t *commit;
    size_t index;

    printf("%10s  %-20s  %10s  %10s  %s\n", "COMMIT", "TIME", "INODES", "SIZE", "DATA");
    json_array_foreach (json_at(reply, "commits"), index, commit)
        print_commit(commit);
    print_absent_nodes(reply);
    printf("'liquidfsck --recover --commit N VOLUME NODE...' takes one of them.\n");
}

void print_drill(const json_t *reply)
{
    uint64_t inodes = json_count_at(reply, "inodes"), others = json_count_at(reply, "other_nodes");

    printf("A recovery would give commit %" PRIu64 " of %s: %" PRIu64 " inode%s, %s.\n",
           json_count_at(reply, "number"), json_text_at(reply, "time"), inodes, plural(inodes),
           units_size(json_count_at(reply, "bytes")).text);
    if (others > 0)
        printf("It also used %" PRIu64 " node%s that you did not name, from the volume's list.\n",
               others, plural(others));
    print_absent_nodes(reply);
    if (json_flag_at(reply, "whole"))
        printf("The drill passed: all of its data was read.\n");
    else
        printf("The drill failed: %s.\n", json_text_at(reply, "reason"));
    printf("Nothing was written to any node.\n");
}

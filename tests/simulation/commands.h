/* The operator's commands, with the checks of what each promises. Any thread outside the product's
 * processes may run them. */
#pragma once

#include "tests/simulation/site.h"
#include "util/json.h"

#define KILLED (-ECONNRESET) /* the result of a command that never answered */

enum patience {
    TO_THE_END,
    MAYBE_CUT_SHORT, /* now and then by Ctrl-C, a kill or a power cut */
};

struct outcome {
    int rc;
    json_t *reply;
    struct error err;
    int64_t start_us;
    bool was_cut_short;
};

/* `liquidctl NAME`, by the daemon if there is one. `arguments` may be NULL. */
const struct outcome *command(struct site *site, enum patience patience, const char *name,
                              json_t *arguments);

/* The same for a command that starts from the nodes, on a site from site_vacant(). The operator
 * tries each key file in turn, unless the options name one. */
const struct outcome *command_rebuild(struct site *site, enum patience patience,
                                      struct rebuild_options *options);

/* Fails the history if the command failed although nothing is wrong. */
void command_must_work(const struct site *site, const struct outcome *outcome);

/* Fails the history if the command failed. Returns its reply. */
const json_t *command_surely(struct site *site, const char *name, json_t *arguments);

/* {"nodes": [...]} with the lines of those bays. */
struct bays;
json_t *arguments_for(const struct bays *bays);

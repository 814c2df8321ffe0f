#include "admin/nodes/clear.h"

#include "admin/nodes/command.h"
#include "util/json.h"
#include "util/number_set.h"
#include "util/text.h"

static int choose(const struct command *command, const json_t *names, struct number_set *chosen,
                  struct error *err)
{
    for (size_t i = 0; i < json_array_size(names); i++) {
        const char *name = json_string_value(json_array_get(names, i));
        const struct peer *peer;
        int rc = command_find(command, name ? name : "", &peer, err);

        if (rc < 0)
            return rc;
        number_set_add(chosen, peer->number);
    }
    for (size_t i = 0; json_array_size(names) == 0 && i < command->peer_count; i++)
        number_set_add(chosen, command->peers[i].number);
    return 0;
}

/* The counts are this state directory's own, so a follower may clear them too. */
int nodes_clear(struct volume *volume, const json_t *request, json_t *reply, struct job *job,
                struct error *err)
{
    struct command command = { .volume = volume, .cluster = volume->cluster, .job = job };
    struct number_set chosen = { 0 };
    int rc;

    command.peers = cluster_peers(volume->cluster, &command.peer_count);
    rc = choose(&command, json_at(request, "nodes"), &chosen, err);
    for (size_t i = 0; rc == 0 && i < chosen.count; i++)
        cluster_clear_errors(volume->cluster, (uint32_t)chosen.items[i]);
    if (rc == 0)
        json_object_set_new(reply, "text",
                            json_sprintf("Cleared the counts of %zu node%s.\n", chosen.count,
                                         plural(chosen.count)));
    number_set_free(&chosen);
    free(command.peers);
    return rc;
}

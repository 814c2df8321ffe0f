/* The TARGET among a command's operands: left out, or in the wrong place.
 *
 * A mistyped TARGET must not be taken for a node's directory, and be added to another volume. So a
 * word that may be a path is the TARGET, unless the command would then lack an operand. */
#include <unistd.h>

#include "cmd/liquidctl/ctl.h"
#include "util/cli.h"
#include "util/mem.h"
#include "util/mounts.h"

bool operand_is_target(const char *word)
{
    struct target target = target_find(word);
    bool is_mountpoint = target.in_mount && !target.inside;

    target_free(&target);
    return is_mountpoint || control_is_volume(word);
}

/* The current directory may have a file of that name. In .snapshots, it always has. */
static bool may_name_snapshot(const struct ctl_command *command, const char *word)
{
    return strstr(command->synopsis, "NAME") && !strchr(word, '/') && strcmp(word, ".") != 0 &&
           strcmp(word, "..") != 0;
}

/* A path below a mount point serves too, but only in the first place. */
static bool leads_to_volume(const struct ctl_command *command, const char *word)
{
    struct target target = target_find(word);
    bool exists =
        target.mountpoint &&
        (!target.inside || (!may_name_snapshot(command, word) && access(word, F_OK) == 0));

    target_free(&target);
    return exists || control_is_volume(word);
}

static bool takes_nodes(const struct ctl_command *command)
{
    return strstr(command->synopsis, "NODE") || strstr(command->synopsis, "OLD");
}

static bool may_be_path(const struct ctl_command *command, const char *word)
{
    if (strstr(word, "://") || strchr(word, '=') || !word[strspn(word, "0123456789")])
        return word[0] == '\0';
    return takes_nodes(command) || strchr(word, '/');
}

static bool lacks_target(const struct invocation *call, const struct ctl_command *command)
{
    bool needs_node =
        takes_nodes(command) && !call->options[OPTION_NODES] && !call->options[OPTION_BLANK];

    if (call->operand_count == 0)
        return true;
    if (call->operand_count >= command->max_operands)
        return false;
    return call->operand_count < command->min_operands + needs_node ||
           !may_be_path(command, call->operands[0]);
}

/* Lists a mount point of each mounted volume, and returns how many there are. */
static size_t list_mounted(const struct mount_table *table, struct buffer *list)
{
    size_t count = 0;

    for (size_t i = 0; i < table->count; i++) {
        const struct mount_entry *entry = &table->entries[i];
        bool is_new = entry->volume != NULL;

        for (size_t j = 0; is_new && j < i; j++)
            is_new =
                !table->entries[j].volume || strcmp(table->entries[j].volume, entry->volume) != 0;
        if (is_new)
            buffer_printf(list, "%s%s", count++ > 0 ? ", " : "", entry->dir);
    }
    return count;
}

static int supply_target(struct invocation *call)
{
    struct mount_table table = mounts_read();
    struct buffer list = { 0 };
    size_t count = list_mounted(&table, &list);

    mounts_free(&table);
    if (count == 0)
        return cli_usage_error("no volume is mounted; name the TARGET, a mount point or a VOLUME");
    if (count > 1) {
        cli_usage_error("%zu volumes are mounted; name one as the TARGET: %s", count,
                        (const char *)list.data);
        buffer_free(&list);
        return EXIT_USAGE;
    }
    call->completed = xcalloc(call->operand_count + 1, sizeof(*call->completed));
    call->completed[0] = (char *)list.data;
    memcpy(call->completed + 1, call->operands, call->operand_count * sizeof(*call->operands));
    call->operands = (const char *const *)call->completed;
    call->operand_count++;
    return 0;
}

int operands_complete(struct invocation *call, const struct ctl_command *command)
{
    if (!strstr(command->synopsis, "TARGET") ||
        (call->operand_count > 0 && leads_to_volume(command, call->operands[0])))
        return 0;
    for (size_t i = 1; i < call->operand_count; i++)
        if (operand_is_target(call->operands[i]))
            return cli_usage_error("the TARGET, %s, comes first: '%s' takes %s", call->operands[i],
                                   command->name, command->synopsis);
    return lacks_target(call, command) ? supply_target(call) : 0;
}

void operands_free(struct invocation *call)
{
    if (call->completed)
        free(call->completed[0]);
    free(call->completed);
}

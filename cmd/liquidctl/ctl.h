/* What liquidctl's commands share. Each returns the program's exit status. */
#pragma once

#include "admin/control/client.h"
#include "util/target.h"

enum ctl_option {
    OPTION_JSON,
    OPTION_CHECK,
    OPTION_VERBOSE,
    OPTION_HTML,
    OPTION_PASSPHRASE,
    OPTION_SPARE,
    OPTION_BLANK,
    OPTION_RELEASE,
    OPTION_FORCE,
    OPTION_DRY_RUN,
    OPTION_K,
    OPTION_SURVIVE,
    OPTION_SURVIVE_DOMAINS,
    OPTION_NODES,
    OPTION_KEY_FILE,
    OPTION_COUNT,
};

struct invocation {
    const char *command; /* "status", "node add" and so on */
    const char *const *operands;
    size_t operand_count;
    const char *options[OPTION_COUNT]; /* each one's value: "" for a flag, NULL if not given */
    json_t *flags; /* those that were given, by name; they go along with the request */
    struct overrides overrides;
    bool wants_help;
    char **completed; /* the operands, if a TARGET was put before them */
};

struct ctl_command {
    const char *name, *synopsis, *summary;
    int (*run)(struct invocation *call);
    size_t min_operands, max_operands; /* with the TARGET */
};

void help_print_all(const struct ctl_command *commands, size_t count);
void help_print_settings(void);

/* Those whose first word is `word`. */
void help_print_family(const struct ctl_command *commands, size_t count, const char *word);

/* `command` is the first row with its name. */
void help_print_command(const struct ctl_command *commands, size_t count,
                        const struct ctl_command *command);

/* Supplies the TARGET if it was left out. Reports one that is out of place, or is not certain. */
int operands_complete(struct invocation *call, const struct ctl_command *command);
void operands_free(struct invocation *call);

/* Whether the word names a liquidfs mount point or a VOLUME. */
bool operand_is_target(const char *word);

/* Has the kernel send what programs have stored into shared mappings of the TARGET's files. */
void ctl_push_dirty_pages(const struct invocation *call);

/* Sends the request, which it takes, to the volume of the first operand, and prints the reply. */
int ctl_tell(const struct invocation *call, json_t *request);

/* The inode at a path in a mount. With `or_volume`, a VOLUME stands for its root. */
int ctl_find_inode(const char *path, bool or_volume, uint64_t *ino, struct error *err);

int ctl_status(struct invocation *call);
int ctl_alert_list(struct invocation *call);
int ctl_alert_ack(struct invocation *call);
int ctl_info(struct invocation *call);
int ctl_get(struct invocation *call);
int ctl_set(struct invocation *call);
int ctl_rekey(struct invocation *call);
int ctl_follow(struct invocation *call);
int ctl_sync(struct invocation *call);
int ctl_umount(struct invocation *call);
int ctl_snapshot_create(struct invocation *call);
int ctl_snapshot_delete(struct invocation *call);
int ctl_snapshot_restore(struct invocation *call);
int ctl_quota_set(struct invocation *call);
int ctl_dedup(struct invocation *call);
int ctl_node_replace(struct invocation *call);
int ctl_node_change(struct invocation *call);
int ctl_node_clear(struct invocation *call);
int ctl_reshape(struct invocation *call);

/* For a command that has only flags, and whose reply is text. */
int ctl_plain(struct invocation *call);

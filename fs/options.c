#include "fs/options.h"

#include <fuse_opt.h>
#include <string.h>

#include "state/settings.h"
#include "util/mem.h"
#include "util/text.h"

static const char *const fuse_flags[] = {
    "allow_other", "allow_root", "auto_unmount", "debug", "suid",  "nosuid",  "dev",
    "nodev",       "exec",       "noexec",       "sync",  "async", "dirsync",
};

static const char *const own_flags[] = { "closesync", "nosymfollow" };

/* SELinux labels, which the kernel wants in their quotes. */
static const char *const fuse_labels[] = { "context", "fscontext", "defcontext", "rootcontext" };

/* Those that mount(8) acts on itself, and those that change nothing here. */
static const char *const ignored[] = {
    "defaults",
    "auto",
    "noauto",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "_netdev",
    "nofail",
    "comment",
    "atime",
    "noatime",
    "diratime",
    "nodiratime",
    "relatime",
    "norelatime",
    "strictatime",
    "nostrictatime",
    "lazytime",
    "nolazytime",
    "iversion",
    "noiversion",
    "nomand",
    "silent",
    "loud",
    "acl",
    "user_xattr",
    "default_permissions",
};

static bool is_among(const char *key, const char *const *names, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (strcmp(key, names[i]) == 0)
            return true;
    return false;
}

static bool is_setting(const char *key)
{
    for (size_t i = 0; settings_key(i); i++)
        if (strcasecmp(key, settings_key(i)) == 0)
            return true;
    return false;
}

static int refuse_unknown(const char *key, bool has_value, struct error *err)
{
    const char *names[ARRAY_COUNT(fuse_flags) + ARRAY_COUNT(own_flags) + ARRAY_COUNT(ignored) +
                      SETTINGS_MAX];
    const char *meant;
    size_t count = 0;

    for (size_t i = 0; i < ARRAY_COUNT(fuse_flags); i++)
        names[count++] = fuse_flags[i];
    for (size_t i = 0; i < ARRAY_COUNT(own_flags); i++)
        names[count++] = own_flags[i];
    for (size_t i = 0; i < ARRAY_COUNT(ignored); i++)
        names[count++] = ignored[i];
    for (size_t i = 0; settings_key(i); i++)
        names[count++] = settings_key(i);
    meant = text_closest(key, names, count);
    if (meant && strcmp(meant, key) == 0)
        return error_set(err, -EINVAL, "the mount option %s takes no value", key);
    if (meant && (!has_value || is_setting(meant)))
        return error_set(err, -EINVAL, "unknown mount option %s; did you mean %s?", key, meant);
    return error_set(err, -EINVAL, "unknown mount option %s; see liquidfs(1)", key);
}

static void remove_quotes(char *option)
{
    char *value = strchr(option, '=');
    size_t length = value ? strlen(++value) : 0;

    if (length >= 2 && value[0] == '"' && value[length - 1] == '"') {
        memmove(value, value + 1, length - 2);
        value[length - 2] = '\0';
    }
}

/* Checked here, so that a mistake is reported before anything is touched. */
static int add_setting(struct mount_options *options, char *assignment, struct error *err)
{
    int rc;

    remove_quotes(assignment);
    rc = settings_check(&system_os, assignment, err);
    if (rc < 0)
        return rc;
    options->settings = xgrow(options->settings, &options->setting_capacity,
                              options->setting_count + 1, sizeof(*options->settings));
    options->settings[options->setting_count++] = xstrdup(assignment);
    return 0;
}

static int add(struct mount_options *options, char *option, bool sloppy, struct error *err)
{
    char *key = xasprintf("%.*s", (int)strcspn(option, "="), option);
    int rc = 0;

    options->dirsync |= strcmp(option, "dirsync") == 0;
    if (strcmp(option, "ro") == 0 || strcmp(option, "rw") == 0)
        options->read_only = option[1] == 'o';
    else if (strcmp(option, "nosymfollow") == 0 || strcmp(option, "symfollow") == 0)
        options->nosymfollow = option[0] == 'n';
    else if (strcmp(option, "closesync") == 0)
        options->closesync = true;
    else if (is_among(option, fuse_flags, ARRAY_COUNT(fuse_flags)) ||
             is_among(key, fuse_labels, ARRAY_COUNT(fuse_labels)))
        rc = fuse_opt_add_opt_escaped(&options->for_fuse, option) == 0
                 ? 0
                 : error_set(err, -ENOMEM, "out of memory");
    else if (is_setting(key))
        rc = add_setting(options, option, err);
    else if (strcmp(option, "remount") == 0)
        rc = error_set(err, -EINVAL,
                       "cannot remount; change a setting with 'liquidctl set TARGET KEY=VALUE', or "
                       "unmount and mount again");
    else if (!sloppy && strncasecmp(key, "x-", 2) != 0 &&
             !is_among(key, ignored, ARRAY_COUNT(ignored)))
        rc = refuse_unknown(key, strchr(option, '=') != NULL, err);
    free(key);
    return rc;
}

/* Copies the first option of the list, and returns what follows it. */
static const char *split(const char *list, char *option)
{
    bool quoted = false;

    for (; *list && (quoted || *list != ','); list++) {
        if (*list == '\\' && list[1])
            list++;
        else if (*list == '"')
            quoted = !quoted;
        *option++ = *list;
    }
    *option = '\0';
    return *list ? list + 1 : list;
}

int mount_options_parse(struct mount_options *options, const char *list, bool sloppy,
                        struct error *err)
{
    char *option = xstrdup(list);
    int rc = 0;

    while (rc == 0 && *list) {
        list = split(list, option);
        if (*option)
            rc = add(options, option, sloppy, err);
    }
    free(option);
    return rc;
}

int mount_options_set_key_file(struct mount_options *options, const char *path, struct error *err)
{
    char *assignment = xasprintf("key_file=\"%s\"", path);
    int rc = add_setting(options, assignment, err);

    free(assignment);
    return rc;
}

void mount_options_free(struct mount_options *options)
{
    for (size_t i = 0; i < options->setting_count; i++)
        free(options->settings[i]);
    free(options->settings);
    free(options->for_fuse);
    *options = (struct mount_options){ 0 };
}

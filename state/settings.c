#include "state/settings.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <syslog.h>

#include "backend/node/listener.h"
#include "backend/object.h"
#include "policy/retention.h"
#include "util/file.h"
#include "util/mem.h"
#include "util/os.h"
#include "util/text.h"
#include "util/units.h"

enum setting_kind {
    SIZE,
    RATE,
    TIME,
    YEARS,
    CHOICE,
    COMPRESSION,
    SCHEDULE,
    PATH,
    COMMAND,
    LISTEN,
    KIND_COUNT,
};

struct named_value {
    const char *name;
    int64_t value;
};

struct definition {
    const char *key;
    enum setting_kind kind;
    size_t offset;
    const char *fallback; /* NULL if the volume works the value out */
    int64_t min, max;
    const struct named_value *choices;
};

static const struct named_value fsync_modes[] = { { "local", FSYNC_LOCAL },
                                                  { "cluster", FSYNC_CLUSTER },
                                                  { 0 } };
static const struct named_value media[] = { { "ssd", MEDIUM_SSD }, { "hdd", MEDIUM_HDD }, { 0 } };
static const struct named_value switches[] = { { "off", 0 }, { "on", 1 },    { "no", 0 },
                                               { "yes", 1 }, { "false", 0 }, { "true", 1 },
                                               { 0 } };
static const struct named_value policies[] = { { "regulated", REPAIR_MODE_REGULATED },
                                               { "fixed", REPAIR_MODE_FIXED },
                                               { 0 } };
static const struct named_value compressors[] = {
    { "none", COMPRESSION_NONE }, { "zstd", COMPRESSION_ZSTD }, { "zlib", COMPRESSION_ZLIB }, { 0 }
};
static const struct named_value log_levels[] = { { "error", LOG_ERR },
                                                 { "warning", LOG_WARNING },
                                                 { "info", LOG_INFO },
                                                 { "debug", LOG_DEBUG },
                                                 { 0 } };

#define AT(member) offsetof(struct settings, member)
#define ANY INT64_MAX

static const struct definition definitions[] = {
    { "object_size", SIZE, AT(object_bytes), NULL, 4 * KIB, 4 * GIB, NULL },
    { "staging_size", SIZE, AT(staging_bytes), NULL, MIB, ANY, NULL },
    { "commit_interval", TIME, AT(commit_interval_ms), "30s", 10, ANY, NULL },
    { "fsync", CHOICE, AT(fsync), "local", 0, 0, fsync_modes },
    { "settle_time", TIME, AT(settle_ms), "1m", 0, ANY, NULL },
    { "io_timeout", TIME, AT(io_timeout_ms), "20s", 100, HOUR_MS, NULL },
    { "compression", COMPRESSION, AT(compression), "none", 0, 0, compressors },
    { "cache_size", SIZE, AT(cache_bytes), "128MiB", 4 * MIB, ANY, NULL },
    { "disk_cache_size", SIZE, AT(disk_cache_bytes), "0", 0, ANY, NULL },
    { "disk_cache_dir", PATH, 0, "", 0, 0, NULL },
    { "medium", CHOICE, AT(medium), "ssd", 0, 0, media },
    { "size_classes", CHOICE, AT(size_classes), "off", 0, 0, switches },
    { "probe_interval", TIME, AT(probe_interval_ms), "10s", 10, DAY_MS, NULL },
    { "lost_after", TIME, AT(lost_after_ms), NULL, 0, ANY, NULL },
    { "repair_policy", CHOICE, AT(repair_mode), "regulated", 0, 0, policies },
    { "repair_rate", RATE, AT(repair_rate), "auto", 1, ANY, NULL },
    { "repair_max_rate", RATE, AT(repair_max_rate), "auto", 1, ANY, NULL },
    { "durability", YEARS, AT(durability_years), "1e7y", 0, 0, NULL },
    { "node_life", TIME, AT(node_life_ms), "3y", SECOND_MS, ANY, NULL },
    { "scrub_interval", TIME, AT(scrub_interval_ms), "30d", 0, ANY, NULL },
    { "snapshots", SCHEDULE, 0, "off", 0, 0, NULL },
    { "follow_interval", TIME, AT(follow_interval_ms), "1s", 10, DAY_MS, NULL },
    { "writer_quiet_after", TIME, AT(writer_quiet_ms), "24h", 0, ANY, NULL },
    { "log_level", CHOICE, AT(log_level), "info", 0, 0, log_levels },
    { "key_file", PATH, 0, "", 0, 0, NULL },
    { "token_file", PATH, 0, "", 0, 0, NULL },
    { "ca_file", PATH, 0, "", 0, 0, NULL },
    { "metrics_file", PATH, 0, "", 0, 0, NULL },
    { "log_file", PATH, 0, "", 0, 0, NULL },
    { "status_listen", LISTEN, 0, "", 0, 0, NULL },
    { "alert_command", COMMAND, 0, "", 0, 0, NULL },
    { "heartbeat_command", COMMAND, 0, "", 0, 0, NULL },
    { "health_command", COMMAND, 0, "", 0, 0, NULL },
};

_Static_assert(ARRAY_COUNT(definitions) <= SETTINGS_MAX, "raise SETTINGS_MAX");

static const struct definition *find(const char *key)
{
    for (size_t i = 0; i < ARRAY_COUNT(definitions); i++)
        if (strcasecmp(definitions[i].key, key) == 0)
            return &definitions[i];
    return NULL;
}

static bool is_text(const struct definition *setting)
{
    return setting->kind == PATH || setting->kind == COMMAND || setting->kind == LISTEN;
}

static _Atomic int64_t *field(struct settings *settings, const struct definition *setting)
{
    return (_Atomic int64_t *)((char *)settings + setting->offset);
}

static const char *choice_name(const struct named_value *choices, int64_t value)
{
    while (choices[1].name && choices->value != value)
        choices++;
    return choices->name;
}

/* Exact, in the largest unit that divides the value. */
static char *format_exact(const struct definition *setting, int64_t value)
{
    static const struct named_value sizes[] = {
        { "TiB", 1024 * GIB }, { "GiB", GIB }, { "MiB", MIB }, { "KiB", KIB }, { "B", 1 }
    };
    static const struct named_value times[] = { { "y", YEAR_MS },   { "d", DAY_MS },
                                                { "h", HOUR_MS },   { "m", MINUTE_MS },
                                                { "s", SECOND_MS }, { "ms", 1 } };
    const struct named_value *unit = setting->kind == TIME ? times : sizes;

    if (value == 0)
        return xstrdup(setting->kind == RATE ? "auto" : "0");
    while (value % unit->value != 0 || (value == DAY_MS && unit->value == DAY_MS))
        unit++;
    return xasprintf("%" PRId64 "%s%s", value / unit->value, unit->name,
                     setting->kind == RATE ? "/s" : "");
}

static int parse_choice(const struct named_value *choices, const char *text, size_t length,
                        int64_t *out, struct error *err)
{
    struct buffer names = { 0 };
    int rc;

    for (const struct named_value *choice = choices; choice->name; choice++) {
        if (strlen(choice->name) == length && strncasecmp(choice->name, text, length) == 0) {
            *out = choice->value;
            buffer_free(&names);
            return 0;
        }
        buffer_printf(&names, "%s%s", names.size ? ", " : "", choice->name);
    }
    rc = error_set(err, -EINVAL, "'%s' is not one of %s", text, (const char *)names.data);
    buffer_free(&names);
    return rc;
}

static int parse_quantity(const struct definition *setting, const char *text, int64_t *out,
                          struct error *err)
{
    uint64_t amount = 0;
    char *bound;
    int rc;

    if (setting->kind == TIME) {
        rc = units_parse_duration(text, out, err);
    } else {
        rc = (setting->kind == SIZE ? units_parse_size : units_parse_rate)(text, &amount, err);
        *out = (int64_t)amount;
    }
    if (rc < 0 || (*out >= setting->min && *out <= setting->max))
        return rc;
    bound = format_exact(setting, *out < setting->min ? setting->min : setting->max);
    rc = error_set(err, -ERANGE, "'%s' is out of range; it must be at %s %s", text,
                   *out < setting->min ? "least" : "most", bound);
    free(bound);
    return rc;
}

/* "zstd" or "zstd:9". */
static int apply_compression(struct settings *settings, const char *text, struct error *err)
{
    size_t length = strcspn(text, ":");
    int64_t method = 0;
    uint64_t level = 0;
    int rc = parse_choice(compressors, text, length, &method, err);

    if (rc == 0 && text[length] && method == COMPRESSION_NONE)
        rc = error_set(err, -EINVAL, "'none' takes no level");
    if (rc == 0 && text[length])
        rc = units_parse_count(text + length + 1, 1, method == COMPRESSION_ZSTD ? 19 : 9, &level,
                               err);
    if (rc < 0)
        return rc;
    settings->compression = method;
    settings->compression_level = (int64_t)level;
    return 0;
}

static int apply_years(struct settings *settings, const char *text, struct error *err)
{
    double years = 0;
    char *end;
    int rc = 0;

    /* A goal is always in years, so the unit may be left out. */
    years = strtod(text, &end);
    if (*end != '\0')
        rc = units_parse_years(text, &years, err);
    if (rc == 0 && !(years > 0 && years <= 1e100))
        rc = error_set(err, -ERANGE, "'%s' is out of range; it must be above 0 and at most 1e100y",
                       text);
    if (rc == 0)
        settings->durability_years = years;
    return rc;
}

static int apply(struct settings *settings, const struct definition *setting, const char *text,
                 struct error *err)
{
    int64_t value = 0;
    int rc = 0;

    if (setting->kind == LISTEN && text[0])
        return listener_check_local(text, err);
    if (is_text(setting))
        return 0;
    if (setting->kind == COMPRESSION)
        return apply_compression(settings, text, err);
    if (setting->kind == SCHEDULE)
        return retention_parse(text, &(struct retention){ 0 }, err);
    if (setting->kind == YEARS)
        return apply_years(settings, text, err);
    if (setting->kind == CHOICE)
        rc = parse_choice(setting->choices, text, strlen(text), &value, err);
    else if (strcmp(text, "auto") != 0)
        rc = parse_quantity(setting, text, &value, err);
    if (rc == 0)
        *field(settings, setting) = value;
    return rc;
}

/* Takes `text`. */
static void remember(struct settings *settings, const struct definition *setting, char *text)
{
    char **given = &settings->given[setting - definitions];

    mutex_lock(&settings->mutex);
    free(*given);
    *given = text;
    mutex_unlock(&settings->mutex);
}

static char *trimmed(const char *text, size_t length)
{
    char *copy;

    for (; length > 0 && strchr(" \t\r\n", *text); length--)
        text++;
    while (length > 0 && strchr(" \t\r\n", text[length - 1]))
        length--;
    copy = xcalloc(length + 1, 1);
    return memcpy(copy, text, length);
}

static int refuse_key(const char *key, struct error *err)
{
    const char *keys[ARRAY_COUNT(definitions)], *meant;

    for (size_t i = 0; i < ARRAY_COUNT(definitions); i++)
        keys[i] = definitions[i].key;
    meant = text_closest(key, keys, ARRAY_COUNT(keys));
    if (meant)
        return error_set(err, -ENOENT, "unknown setting '%s'; did you mean %s?", key, meant);
    return error_set(err, -ENOENT, "unknown setting '%s'; liquidfs-settings(5) lists them", key);
}

int settings_check_key(const char *key, struct error *err)
{
    return find(key) ? 0 : refuse_key(key, err);
}

int settings_set(struct settings *settings, const char *key, const char *value, struct error *err)
{
    const struct definition *setting = find(key);
    struct error cause;
    char *text;

    if (!setting)
        return refuse_key(key, err);
    text = trimmed(value, strlen(value));
    if (strcasecmp(text, "default") == 0 || strcasecmp(text, "auto") == 0 ||
        ((is_text(setting) || setting->kind == SCHEDULE) && text[0] == '\0')) {
        free(text);
        remember(settings, setting, NULL);
        return setting->fallback ? apply(settings, setting, setting->fallback, err) : 0;
    }
    if (apply(settings, setting, text, &cause) < 0) {
        free(text);
        return error_set(err, cause.code, "%s: %s", setting->key, cause.message);
    }
    remember(settings, setting, setting->kind == PATH ? path_absolute(text) : xstrdup(text));
    free(text);
    return 0;
}

char *settings_key_of(const char *assignment)
{
    char *key = trimmed(assignment, strcspn(assignment, "="));
    const struct definition *setting = find(key);

    return setting ? strcpy(key, setting->key) : key;
}

int settings_assign(struct settings *settings, const char *assignment, struct error *err)
{
    const char *equals = strchr(assignment, '=');
    char *key = settings_key_of(assignment);
    int rc = settings_check_key(key, err);

    if (rc == 0 && !equals)
        rc = error_set(err, -EINVAL, "%s needs a value; write %s=VALUE", key, key);
    else if (rc == 0)
        rc = settings_set(settings, key, equals + 1, err);
    free(key);
    return rc;
}

void settings_init(struct os *os, struct settings *settings)
{
    *settings = (struct settings){ 0 };
    mutex_init(&settings->mutex, os, RANK_LEAF);
    for (size_t i = 0; i < ARRAY_COUNT(definitions); i++)
        settings_set(settings, definitions[i].key, "default", NULL);
}

void settings_free(struct settings *settings)
{
    for (size_t i = 0; i < ARRAY_COUNT(definitions); i++)
        free(settings->given[i]);
    mutex_destroy(&settings->mutex);
}

int settings_check(struct os *os, const char *assignment, struct error *err)
{
    struct settings trial;
    int rc;

    settings_init(os, &trial);
    rc = settings_assign(&trial, assignment, err);
    settings_free(&trial);
    return rc;
}

void settings_copy(struct settings *settings, struct settings *from)
{
    for (const struct definition *s = definitions; s < definitions + ARRAY_COUNT(definitions);
         s++) {
        remember(settings, s, settings_get_given(from, s->key));
        if (!is_text(s) && s->kind != YEARS && s->kind != SCHEDULE)
            *field(settings, s) = *field(from, s);
    }
    settings->compression_level = from->compression_level;
    settings->durability_years = from->durability_years;
}

char *settings_get_given(struct settings *settings, const char *key)
{
    const struct definition *setting = find(key);
    char *text = NULL;

    mutex_lock(&settings->mutex);
    if (setting && settings->given[setting - definitions])
        text = xstrdup(settings->given[setting - definitions]);
    mutex_unlock(&settings->mutex);
    return text;
}

bool settings_is_given(struct settings *settings, const char *key)
{
    char *text = settings_get_given(settings, key);
    bool given = text != NULL;

    free(text);
    return given;
}

char *settings_get(struct settings *settings, const char *key)
{
    const struct definition *setting = find(key);
    int64_t level = settings->compression_level;
    char *given;

    if (!setting)
        return NULL;
    switch (setting->kind) {
    case SIZE:
    case RATE:
    case TIME:
        return format_exact(setting, *field(settings, setting));
    case CHOICE:
    case COMPRESSION:
        return xasprintf(setting->kind == COMPRESSION && level ? "%s:%" PRId64 : "%s",
                         choice_name(setting->choices, *field(settings, setting)), level);
    default:
        given = settings_get_given(settings, key);
        return given ? given : xstrdup(setting->fallback);
    }
}

const char *settings_key(size_t index)
{
    return index < ARRAY_COUNT(definitions) ? definitions[index].key : NULL;
}

bool settings_is_local(const char *key)
{
    const struct definition *setting = find(key);

    return setting && is_text(setting);
}

bool settings_is_command(const char *key)
{
    const struct definition *setting = find(key);

    return setting && setting->kind == COMMAND;
}

bool settings_is_path(const char *key)
{
    const struct definition *setting = find(key);

    return setting && setting->kind == PATH;
}

char *settings_form(const char *key)
{
    static const char *const forms[KIND_COUNT] = {
        [SIZE] = "SIZE", [RATE] = "RATE",       [TIME] = "TIME",          [YEARS] = "YEARS",
        [PATH] = "PATH", [COMMAND] = "COMMAND", [LISTEN] = "[HOST:]PORT", [SCHEDULE] = "SCHEDULE",
    };
    const struct definition *setting = find(key);
    struct buffer form = { 0 };

    buffer_printf(&form, "%s", forms[setting->kind] ? forms[setting->kind] : "");
    for (const struct named_value *choice = setting->choices; choice && choice->name; choice++)
        if (choice_name(setting->choices, choice->value) == choice->name)
            buffer_printf(&form, "%s%s", form.size > 0 ? "|" : "", choice->name);
    return (char *)form.data;
}

#include "tests/simulation/settings.h"

#include "tests/simulation/world.h"
#include "util/mem.h"

#define CHOICES_MAX 6

/* A value that is repeated is drawn more often. settle_time must exceed NODE_WRITEBACK_US. */
static const struct {
    const char *key, *values[CHOICES_MAX];
} settings[] = {
    { "object_size", { "8KiB", "32KiB", "64KiB", "256KiB", "default" } },
    { "staging_size", { "1MiB", "4MiB" } },
    { "commit_interval", { "2s", "5s", "8s", "15s", "30s" } },
    { "fsync", { "local", "local", "local", "local", "cluster" } },
    { "settle_time", { "3s", "6s" } },
    { "io_timeout", { "2s", "4s", "10s" } },
    { "compression", { "none", "none", "none", "none", "zstd", "zlib" } },
    { "cache_size", { "4MiB", "default" } },
    { "disk_cache_size", { "0", "0", "0", "8MiB" } },
    { "medium", { "ssd", "ssd", "ssd", "hdd" } },
    { "size_classes", { "off", "off", "off", "off", "on" } },
    { "probe_interval", { "3s", "10s", "10s" } },
    { "lost_after", { "10s", "default", "default" } },
    { "repair_policy", { "regulated", "regulated", "fixed" } },
    { "scrub_interval", { "1m", "default", "default", "default" } },
    { "follow_interval", { "1s", "3s" } },
};

static const char *draw(size_t index)
{
    const char *value = NULL, *assignment;

    while (!value)
        value = PICK(settings[index].values);
    assignment = xasprintf("%s=%s", settings[index].key, value);
    world.had_size_classes |= strcmp(assignment, "size_classes=on") == 0;
    return assignment;
}

void settings_draw(struct words *out)
{
    struct buffer text = { 0 };

    for (size_t i = 0; i < ARRAY_COUNT(settings); i++) {
        words_add(out, draw(i));
        buffer_printf(&text, " %s", out->items[out->count - 1]);
    }
    tell("settings:%s", (const char *)text.data);
    buffer_free(&text);
}

const char *settings_draw_one(void)
{
    return draw(below(ARRAY_COUNT(settings)));
}

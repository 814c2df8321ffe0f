#include "tests/simulation/bays.h"

#include "tests/simulation/promises.h"
#include "tests/simulation/world.h"
#include "util/mem.h"

void bays_add(struct bays *bays, struct bay *bay)
{
    assert(bays->count < BAYS_MAX);
    bays->items[bays->count++] = bay;
}

static struct bay *take(struct bays *bays, size_t index)
{
    struct bay *bay = bays->items[index];

    bays->items[index] = bays->items[--bays->count];
    return bay;
}

struct bay *bays_take_any(struct bays *bays)
{
    return take(bays, below(bays->count));
}

static void drop_troubled(struct bays *bays)
{
    for (size_t i = bays->count; i-- > 0;)
        if (bays->items[i]->troubled)
            take(bays, i);
}

struct bays bays_untroubled(void)
{
    struct bays bays = world.bays;

    drop_troubled(&bays);
    return bays;
}

struct bays bays_draw(void)
{
    struct bays bays = bays_untroubled();
    size_t way = below(8), host = below(world.hosts);
    size_t most = way < 2 ? 1 : way < 5 ? between(1, MAX(bays.count / 2, 1)) : bays.count;

    for (size_t i = bays.count; (way == 5 || way == 6) && i-- > 0;)
        if (bays.items[i]->host != host)
            take(&bays, i);
    while (bays.count > most)
        bays_take_any(&bays);
    return bays;
}

static const char *describe(const struct bays *bays)
{
    struct buffer text = { 0 };

    for (size_t i = 0; i < MIN(bays->count, 6); i++)
        buffer_printf(&text, "%s ", bays->items[i]->node->location + strlen("http://"));
    buffer_printf(&text, "(%zu of %zu)", bays->count, world.bays.count);
    return (const char *)text.data;
}

bool bays_begin_trouble(struct bays *bays, const char *words)
{
    drop_troubled(bays);
    if (bays->count == 0)
        return false;
    tell("%s: %s", describe(bays), words);
    for (size_t i = 0; i < bays->count; i++)
        bays->items[i]->troubled = true;
    promises_note_outage(world.bays.count - bays_untroubled().count);
    fault_begin();
    return true;
}

void bays_end_trouble(const struct bays *bays)
{
    tell("%s: the trouble ends", describe(bays));
    for (size_t i = 0; i < bays->count; i++)
        bays->items[i]->troubled = false;
    fault_end();
}

const char *bay_line(const struct bay *bay)
{
    return bay->node->syncs ? bay->node->location
                            : xasprintf("%s size=%zu", bay->node->location, (size_t)bay->bytes);
}

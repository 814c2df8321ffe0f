#include "volume/files/references.h"

#include "util/lock.h"
#include "util/mem.h"
#include "util/table.h"

#define SHARED_COUNTERS (UINT64_C(1) << 20)
#define BLOCK_INODES 8

/* Neighbouring inodes tend to be referenced together, and share a block. */
struct counter_block {
    uint64_t first_ino;
    uint32_t counts[BLOCK_INODES];
    uint8_t with_xattrs;
};

struct orphan {
    uint64_t ino;
    struct orphan *next;
};

struct references {
    struct mutex mutex;
    struct table blocks;
    size_t block_limit;
    uint64_t *shared; /* allocated once it is needed */
    uint64_t highest_shared_ino;
    struct table orphans; /* lists, by the index of the shared counter */
    references_fn *release;
    void *context;
};

struct references *references_new(struct os *os, size_t exact_limit, references_fn *release,
                                  void *context)
{
    struct references *references = xcalloc(1, sizeof(*references));

    mutex_init(&references->mutex, os, RANK_REFERENCES);
    references->block_limit = exact_limit / BLOCK_INODES;
    references->release = release;
    references->context = context;
    return references;
}

void references_free(struct references *references)
{
    struct orphan *orphan;
    struct counter_block *block;

    for (size_t at = 0; (block = table_next(&references->blocks, &at));)
        free(block);
    for (size_t at = 0; (orphan = table_next(&references->orphans, &at));) {
        for (struct orphan *next; orphan; orphan = next) {
            next = orphan->next;
            free(orphan);
        }
    }
    table_free(&references->blocks);
    table_free(&references->orphans);
    mutex_destroy(&references->mutex);
    free(references->shared);
    free(references);
}

static struct counter_block *block_of(struct references *references, uint64_t ino)
{
    return table_get(&references->blocks, ino / BLOCK_INODES);
}

static uint8_t bit_of(uint64_t ino)
{
    return (uint8_t)(1U << ino % BLOCK_INODES);
}

static uint64_t shared_count(const struct references *references, uint64_t ino)
{
    return references->shared ? references->shared[ino % SHARED_COUNTERS] : 0;
}

static bool is_referenced(struct references *references, uint64_t ino)
{
    const struct counter_block *block = block_of(references, ino);

    return (block && block->counts[ino % BLOCK_INODES] > 0) || shared_count(references, ino) > 0;
}

void references_add(struct references *references, uint64_t ino, bool has_xattrs)
{
    struct counter_block *block;

    mutex_lock(&references->mutex);
    block = block_of(references, ino);
    if (!block && references->blocks.count < references->block_limit) {
        block = xcalloc(1, sizeof(*block));
        block->first_ino = ino - ino % BLOCK_INODES;
        table_put(&references->blocks, ino / BLOCK_INODES, block);
    }
    if (block && block->counts[ino % BLOCK_INODES] < UINT32_MAX) {
        block->counts[ino % BLOCK_INODES]++;
        if (has_xattrs)
            block->with_xattrs |= bit_of(ino);
    } else {
        if (!references->shared)
            references->shared = xcalloc(SHARED_COUNTERS, sizeof(*references->shared));
        references->shared[ino % SHARED_COUNTERS]++;
        references->highest_shared_ino = MAX(references->highest_shared_ino, ino);
    }
    mutex_unlock(&references->mutex);
}

/* Returns how many of `count` the inode's exact counter did not have. */
static uint64_t drop_exact(struct references *references, uint64_t ino, uint64_t count)
{
    struct counter_block *block = block_of(references, ino);
    uint32_t taken;

    if (!block)
        return count;
    taken = (uint32_t)MIN(count, block->counts[ino % BLOCK_INODES]);
    block->counts[ino % BLOCK_INODES] -= taken;
    for (size_t i = 0; i < BLOCK_INODES; i++)
        if (block->counts[i] > 0)
            return count - taken;
    free(table_remove(&references->blocks, ino / BLOCK_INODES));
    return count - taken;
}

/* Keeps the orphans that still have references under `index`, unlocks, and releases the others. */
static void unlock_and_release(struct references *references, uint64_t index, struct orphan *list)
{
    struct orphan *known = NULL, *forgotten = NULL;

    for (struct orphan *next; list; list = next) {
        struct orphan **to = is_referenced(references, list->ino) ? &known : &forgotten;

        next = list->next;
        list->next = *to;
        *to = list;
    }
    if (known)
        table_put(&references->orphans, index, known);
    mutex_unlock(&references->mutex);
    for (struct orphan *next; forgotten; forgotten = next) {
        next = forgotten->next;
        references->release(references->context, forgotten->ino);
        free(forgotten);
    }
}

void references_drop(struct references *references, uint64_t ino, uint64_t count)
{
    uint64_t index = ino % SHARED_COUNTERS;

    mutex_lock(&references->mutex);
    count = drop_exact(references, ino, count);
    if (references->shared)
        references->shared[index] -= MIN(count, references->shared[index]);
    unlock_and_release(references, index, table_remove(&references->orphans, index));
}

void references_orphan(struct references *references, uint64_t ino)
{
    struct orphan *orphan = xmalloc(sizeof(*orphan));
    uint64_t index = ino % SHARED_COUNTERS;

    mutex_lock(&references->mutex);
    *orphan = (struct orphan){ ino, table_remove(&references->orphans, index) };
    unlock_and_release(references, index, orphan);
}

bool references_may_have_xattrs(struct references *references, uint64_t ino)
{
    const struct counter_block *block;
    bool may;

    mutex_lock(&references->mutex);
    block = block_of(references, ino);
    may = !block || block->counts[ino % BLOCK_INODES] == 0 || block->with_xattrs & bit_of(ino);
    mutex_unlock(&references->mutex);
    return may;
}

void references_note_xattrs(struct references *references, uint64_t ino)
{
    struct counter_block *block;

    mutex_lock(&references->mutex);
    block = block_of(references, ino);
    if (block)
        block->with_xattrs |= bit_of(ino);
    mutex_unlock(&references->mutex);
}

void references_each(struct references *references, references_fn *visit, void *context)
{
    size_t count = 0;
    uint64_t *firsts, highest_shared_ino;
    const struct counter_block *block;

    mutex_lock(&references->mutex);
    firsts = xcalloc(references->blocks.count, sizeof(*firsts));
    for (size_t at = 0; (block = table_next(&references->blocks, &at));)
        firsts[count++] = block->first_ino;
    highest_shared_ino = references->highest_shared_ino;
    mutex_unlock(&references->mutex);
    for (size_t i = 0; i < count * BLOCK_INODES; i++)
        visit(context, firsts[i / BLOCK_INODES] + i % BLOCK_INODES);
    for (uint64_t ino = 1; ino <= highest_shared_ino; ino++)
        visit(context, ino);
    free(firsts);
}

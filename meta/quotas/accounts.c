#include "meta/quotas/accounts.h"

#define CACHE_SLOTS 4096

struct cached_account {
    uint64_t ino; /* 0 in a free slot */
    struct account *account;
};

struct accounts {
    bool loaded, linked_outside;
    struct table by_dir;
    struct account *dirty;
    uint64_t visits;
    struct table orphans; /* by inode number: the directory of the account that each has left */
    struct cached_account cache[CACHE_SLOTS];
};

struct accounts *db_accounts_new(void)
{
    return xcalloc(1, sizeof(struct accounts));
}

static void empty(struct table *table)
{
    void *value;

    for (size_t at = 0; (value = table_next(table, &at));)
        free(value);
    table_free(table);
    *table = (struct table){ 0 };
}

void db_accounts_free(struct accounts *accounts)
{
    empty(&accounts->by_dir);
    empty(&accounts->orphans);
    free(accounts);
}

void db_accounts_forget(struct meta *meta)
{
    struct accounts *accounts = meta->accounts;

    if (accounts->by_dir.count > 0)
        memset(accounts->cache, 0, sizeof(accounts->cache));
    empty(&accounts->by_dir);
    accounts->dirty = NULL;
    accounts->loaded = accounts->linked_outside = false;
}

struct account db_account_from_row(const struct db_rows *rows)
{
    return (struct account){ .quota = { .dir = db_u64(rows, 0),
                                        .limit = { db_u64(rows, 1), db_u64(rows, 2) },
                                        .used = { db_u64(rows, 3), db_u64(rows, 4) } },
                             .linked_outside = db_u32(rows, 5) };
}

void db_account_store(struct meta *meta, const struct account *account)
{
    const struct quota *quota = &account->quota;

    db_run(&meta->db, "REPLACE INTO quota VALUES (?, ?, ?, ?, ?, ?)", INT(quota->dir),
           INT(quota->limit.bytes), INT(quota->limit.inodes), INT(quota->used.bytes),
           INT(quota->used.inodes), INT(account->linked_outside));
    db_changed(meta, CHANGE_QUOTA, quota->dir, INT(0));
}

void db_account_delete(struct meta *meta, uint64_t dir)
{
    db_run(&meta->db, "DELETE FROM quota WHERE dir = ?", INT(dir));
    db_changed(meta, CHANGE_QUOTA, dir, INT(0));
}

void db_accounts_write_back(struct meta *meta)
{
    struct accounts *accounts = meta->accounts;
    bool wrote = meta->db.wrote;

    if (meta->db.failure)
        return;
    for (; accounts->dirty; accounts->dirty = accounts->dirty->next_dirty) {
        db_account_store(meta, accounts->dirty);
        accounts->dirty->dirty = false;
    }
    /* The change was counted when it was made. */
    meta->db.wrote = wrote || meta->db.failure;
}

void db_account_add(struct meta *meta, struct account *account, struct amount amount)
{
    account->quota.used.bytes += amount.bytes;
    account->quota.used.inodes += amount.inodes;
    if (!account->dirty) {
        account->dirty = true;
        account->next_dirty = meta->accounts->dirty;
        meta->accounts->dirty = account;
    }
}

static struct cached_account *slot_of(struct meta *meta, uint64_t ino)
{
    return &meta->accounts->cache[ino % CACHE_SLOTS];
}

/* An answer that a failure may have cut short is not kept. */
static struct account *remember(struct meta *meta, uint64_t ino, struct account *account)
{
    if (!meta->db.failure)
        *slot_of(meta, ino) = (struct cached_account){ ino, account };
    return account;
}

/* 0 above the root, and above a directory without a name. */
static uint64_t parent_of(struct meta *meta, uint64_t dir)
{
    struct inode_row row;

    return dir == META_ROOT || db_inode_load(meta, dir, &row) < 0 ? 0 : row.attr.parent;
}

/* The bound is for the checker, which meets directories that form a loop. */
struct account *db_account_within(struct meta *meta, uint64_t dir)
{
    struct account *account = NULL;
    uint64_t at = dir;

    for (uint64_t depth = 0; at && !account && depth <= meta->counters.totals.inodes; depth++) {
        if (slot_of(meta, at)->ino == at)
            return remember(meta, dir, slot_of(meta, at)->account);
        account = table_get(&meta->accounts->by_dir, at);
        at = parent_of(meta, at);
    }
    return dir ? remember(meta, dir, account) : NULL;
}

struct account *db_account_of_file(struct meta *meta, const struct inode_row *file)
{
    uint64_t ino = file->attr.ino;
    const uint64_t *left;
    struct entry entry;

    if (file->names == 0) {
        left = table_get(&meta->accounts->orphans, ino);
        return left ? db_account_within(meta, *left) : NULL;
    }
    if (slot_of(meta, ino)->ino == ino)
        return slot_of(meta, ino)->account;
    return db_entry_of(meta, ino, &entry) ? remember(meta, ino, db_account_within(meta, entry.dir))
                                          : NULL;
}

void db_account_note_removal(struct meta *meta, uint64_t ino)
{
    free(table_remove(&meta->accounts->orphans, ino));
}

void db_account_note_name(struct meta *meta, const struct entry *entry, bool added, uint32_t names)
{
    struct account *account = db_account_within(meta, entry->dir);

    db_account_note_removal(meta, entry->ino);
    if (added)
        remember(meta, entry->ino, account);
    else if (slot_of(meta, entry->ino)->ino == entry->ino)
        slot_of(meta, entry->ino)->ino = 0;
    if (names == 0 && account)
        table_put(&meta->accounts->orphans, entry->ino,
                  xmemdup(&account->quota.dir, sizeof(account->quota.dir)));
}

/* Leaves no loop, even if the directories form one. */
static void link_outwards(struct meta *meta, struct account *account)
{
    struct account *outer = db_account_within(meta, parent_of(meta, account->quota.dir));

    for (const struct account *above = outer; above; above = above->outer)
        if (above == account)
            return;
    account->outer = outer;
}

static void load(struct meta *meta)
{
    struct accounts *accounts = meta->accounts;
    struct db_rows rows = db_query(&meta->db, "SELECT " QUOTA_COLUMNS " FROM quota");
    struct account *account;

    while (db_next(&rows)) {
        struct account row = db_account_from_row(&rows);

        table_put(&accounts->by_dir, row.quota.dir, xmemdup(&row, sizeof(row)));
        accounts->linked_outside |= row.linked_outside;
    }
    db_done(&rows);
    for (size_t at = 0; (account = table_next(&accounts->by_dir, &at));)
        link_outwards(meta, account);
    accounts->loaded = true;
    if (meta->db.failure)
        db_accounts_forget(meta);
}

bool db_accounts_in_use(struct meta *meta)
{
    if (!meta->accounts->loaded)
        load(meta);
    return meta->accounts->by_dir.count > 0;
}

bool db_accounts_are_separate(const struct meta *meta)
{
    return !meta->accounts->linked_outside;
}

uint64_t db_accounts_begin_visit(struct meta *meta)
{
    return ++meta->accounts->visits;
}

#include "meta/quotas/limits.h"

#include "meta/quotas/accounts.h"

/* Brings the table up to date, and leaves it to the caller. */
static void leave_memory(struct meta *meta)
{
    db_write_back(meta);
    if (!meta->db.failure)
        db_accounts_forget(meta);
}

static bool find(struct meta *meta, uint64_t dir, struct account *out)
{
    struct db_rows rows =
        db_query(&meta->db, "SELECT " QUOTA_COLUMNS " FROM quota WHERE dir = ?", INT(dir));
    bool found = db_next(&rows);

    *out = found ? db_account_from_row(&rows) : (struct account){ .quota.dir = dir };
    db_done(&rows);
    return found;
}

static void count(struct meta *meta, struct account *account)
{
    struct db_rows rows = db_query(
        &meta->db,
        BELOW("?1") "SELECT " TRUE_USED ", max(names > 1 AND EXISTS (SELECT 1 FROM entry e "
                    "WHERE e.ino = inode.ino AND e.dir != ?1 AND +e.dir NOT IN below)) " FROM_BELOW,
        INT(account->quota.dir));

    if (db_next(&rows)) {
        account->quota.used = (struct amount){ db_u64(&rows, 0), db_u64(&rows, 1) };
        account->linked_outside = db_u32(&rows, 2);
    }
    db_done(&rows);
}

static bool can_return(struct meta *meta, uint64_t dir)
{
    return db_number(
        &meta->db,
        "SELECT 1 FROM inode WHERE ino = ?1 UNION ALL SELECT 1 FROM old_inode WHERE ino = ?1",
        INT(dir));
}

void db_quota_recount(struct meta *meta, uint64_t dir)
{
    struct account stored, counted;

    leave_memory(meta);
    if (!find(meta, dir, &stored))
        return;
    counted = stored;
    count(meta, &counted);
    if (!can_return(meta, dir))
        db_account_delete(meta, dir);
    else if (memcmp(&counted.quota, &stored.quota, sizeof(stored.quota)) != 0 ||
             counted.linked_outside != stored.linked_outside)
        db_account_store(meta, &counted);
}

void db_quotas_recount(struct meta *meta)
{
    for (uint64_t dir = 0;
         (dir = db_number(&meta->db, "SELECT min(dir) FROM quota WHERE dir > ?", INT(dir)));)
        db_quota_recount(meta, dir);
}

void db_quota_copy(struct meta *meta, uint64_t dir, uint64_t new_dir)
{
    struct account account;

    if (!db_accounts_in_use(meta) || !find(meta, dir, &account))
        return;
    account.quota.dir = new_dir;
    db_account_store(meta, &account);
}

void db_quota_release(struct meta *meta, const struct inode *inode)
{
    db_account_note_removal(meta, inode->ino);
    if (!meta->replaying && S_ISDIR(inode->mode) && db_accounts_in_use(meta) &&
        find(meta, inode->ino, &(struct account){ 0 }))
        db_quota_recount(meta, inode->ino);
}

static void set(struct meta *meta, struct quota *quota)
{
    struct account account;
    struct amount *limit = &account.quota.limit;
    bool existed;

    leave_memory(meta);
    existed = find(meta, quota->dir, &account);
    if (quota->limit.bytes != QUOTA_KEEP_LIMIT)
        limit->bytes = quota->limit.bytes;
    if (quota->limit.inodes != QUOTA_KEEP_LIMIT)
        limit->inodes = quota->limit.inodes;
    if (limit->bytes != QUOTA_NO_LIMIT || limit->inodes != QUOTA_NO_LIMIT) {
        if (!existed)
            count(meta, &account);
        db_feature_use(meta, FEATURE_QUOTAS);
        db_account_store(meta, &account);
    } else if (existed) {
        db_account_delete(meta, quota->dir);
    }
    *quota = account.quota;
}

static bool is_valid(uint64_t limit)
{
    return limit <= INT64_MAX || limit == QUOTA_KEEP_LIMIT;
}

static int check_directory(struct meta *meta, uint64_t dir)
{
    struct inode_row row;
    int rc = db_inode_load(meta, dir, &row);

    if (rc < 0)
        return rc;
    return !S_ISDIR(row.attr.mode) ? -ENOTDIR : row.names == 0 ? -ENOENT : 0;
}

int meta_quota_set(struct meta *meta, struct quota *quota)
{
    int rc;

    if (!is_valid(quota->limit.bytes) || !is_valid(quota->limit.inodes))
        return -EINVAL;
    meta_lock(meta);
    rc = check_directory(meta, quota->dir);
    if (rc == 0)
        set(meta, quota);
    return db_leave(meta, rc);
}

int meta_quotas(struct meta *meta, meta_quota_fn *visit, void *context)
{
    struct db_rows rows;
    int rc = 0;

    meta_lock(meta);
    db_accounts_write_back(meta);
    rows = db_query(&meta->db, "SELECT " QUOTA_COLUMNS " FROM quota ORDER BY dir");
    while (rc == 0 && db_next(&rows)) {
        struct account account = db_account_from_row(&rows);

        if (check_directory(meta, account.quota.dir) == 0)
            rc = visit(context, &account.quota);
    }
    db_done(&rows);
    return db_leave(meta, rc);
}

int meta_quotas_over(struct meta *meta, uint64_t ino, meta_quota_fn *visit, void *context)
{
    const struct account *account = NULL;
    struct inode_row row;
    int rc = 0;

    meta_lock(meta);
    if (db_accounts_in_use(meta) && db_inode_load(meta, ino, &row) == 0)
        account =
            S_ISDIR(row.attr.mode) ? db_account_within(meta, ino) : db_account_of_file(meta, &row);
    for (; rc == 0 && account; account = account->outer)
        rc = visit(context, &account->quota);
    return db_leave(meta, rc);
}

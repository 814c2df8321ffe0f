#include "meta/quotas/charges.h"

#include "meta/quotas/accounts.h"

static bool is_counting(struct meta *meta)
{
    return !meta->replaying && db_accounts_in_use(meta);
}

/* Like every amount here, it wraps around to subtract. */
static struct amount amount_of(const struct inode_row *row, int sign)
{
    return (struct amount){ S_ISREG(row->attr.mode) ? (uint64_t)sign * row->attr.size : 0,
                            (uint64_t)sign };
}

static bool has_room(const struct account *account, struct amount amount)
{
    const struct quota *quota = &account->quota;

    return amount.bytes <= quota_room(quota->limit.bytes, quota->used.bytes) &&
           amount.inodes <= quota_room(quota->limit.inodes, quota->used.inodes);
}

/* Reaches each account once, from however many names. */
struct charge {
    struct meta *meta;
    uint64_t visit;
    struct amount amount;
    bool apply; /* or only find out whether it fits */
    bool refused;
};

static struct charge charge_begin(struct meta *meta, struct amount amount, bool apply)
{
    return (struct charge){ meta, db_accounts_begin_visit(meta), amount, .apply = apply };
}

/* Returns the first account that it had reached before, or NULL. */
static struct account *charge_outwards(struct charge *charge, struct account *account)
{
    for (; account && account->visit != charge->visit; account = account->outer) {
        account->visit = charge->visit;
        if (charge->apply)
            db_account_add(charge->meta, account, charge->amount);
        else
            charge->refused |= !has_room(account, charge->amount);
    }
    return account;
}

/* The directories with a name of the inode, leaving one entry out. */
static struct db_rows query_directories(struct meta *meta, uint64_t ino, const struct entry *except)
{
    return db_query(&meta->db,
                    "SELECT DISTINCT dir FROM entry WHERE ino = ? AND (dir, cookie) != (?, ?)",
                    INT(ino), INT(except ? except->dir : 0), INT(except ? except->cookie : 0));
}

static void charge_names(struct charge *charge, uint64_t ino, const struct entry *except)
{
    struct db_rows rows = query_directories(charge->meta, ino, except);

    while (db_next(&rows))
        charge_outwards(charge, db_account_within(charge->meta, db_u64(&rows, 0)));
    db_done(&rows);
}

static bool may_straddle(const struct meta *meta, const struct inode_row *file)
{
    return file->names > 1 && !db_accounts_are_separate(meta);
}

static int charge_file(struct meta *meta, const struct inode_row *file, uint64_t bytes, bool apply)
{
    struct charge charge = charge_begin(meta, (struct amount){ .bytes = bytes }, apply);

    if (may_straddle(meta, file))
        charge_names(&charge, file->attr.ino, NULL);
    else
        charge_outwards(&charge, db_account_of_file(meta, file));
    return charge.refused ? -EDQUOT : 0;
}

int db_quota_check_size(struct meta *meta, const struct inode_row *file, uint64_t size)
{
    if (size <= file->attr.size || !is_counting(meta))
        return 0;
    return charge_file(meta, file, file->names > 0 ? size - file->attr.size : size, false);
}

void db_quota_count_size(struct meta *meta, const struct inode_row *file, uint64_t former_size)
{
    if (file->attr.size != former_size && file->names > 0 && is_counting(meta))
        charge_file(meta, file, file->attr.size - former_size, true);
}

static int check_arrival(struct meta *meta, uint64_t dir, struct amount amount)
{
    struct charge charge = charge_begin(meta, amount, false);

    charge_outwards(&charge, db_account_within(meta, dir));
    return charge.refused ? -EDQUOT : 0;
}

int db_quota_check_make(struct meta *meta, uint64_t dir)
{
    return is_counting(meta) ? check_arrival(meta, dir, (struct amount){ .inodes = 1 }) : 0;
}

void db_quota_note_nameless(struct meta *meta, uint64_t dir, uint64_t ino)
{
    if (is_counting(meta))
        db_account_note_name(meta, &(struct entry){ .dir = dir, .ino = ino }, false, 0);
}

int db_quota_check_link(struct meta *meta, const struct inode_row *file, uint64_t dir)
{
    const struct account *account;
    struct db_rows rows;
    bool found = false;

    if (!is_counting(meta))
        return 0;
    if (file->names == 0)
        return check_arrival(meta, dir, amount_of(file, 1));
    account = db_account_within(meta, dir);
    if (!may_straddle(meta, file))
        return account == db_account_of_file(meta, file) ? 0 : -EXDEV;
    rows = query_directories(meta, file->attr.ino, NULL);
    while (!found && db_next(&rows))
        found = account == db_account_within(meta, db_u64(&rows, 0));
    db_done(&rows);
    return found ? 0 : -EXDEV;
}

/* Whether the accounts that only `to` has can take `coming` in place of `going`. That one makes
 * room only in those where it has no other name. */
static int check_move(struct meta *meta, const struct entry *from, const struct entry *to,
                      const struct inode_row *coming, const struct inode_row *going)
{
    struct amount gained = amount_of(coming, 1), lost = amount_of(going, going->names > 0);
    struct charge net = charge_begin(meta, (struct amount){ 0 }, false), full;
    struct account *keeps_going;

    charge_outwards(&net, db_account_within(meta, from->dir));
    if (going->names > 1)
        charge_names(&net, to->ino, to);
    net.amount = (struct amount){ gained.bytes - MIN(lost.bytes, gained.bytes), 1 - lost.inodes };
    keeps_going = charge_outwards(&net, db_account_within(meta, to->dir));

    full = charge_begin(meta, (struct amount){ 0 }, false);
    charge_outwards(&full, db_account_within(meta, from->dir));
    full.amount = gained;
    charge_outwards(&full, keeps_going);
    return net.refused || full.refused ? -EDQUOT : 0;
}

static bool may_cross(const struct inode_row *row)
{
    return !S_ISDIR(row->attr.mode) && row->names == 1;
}

int db_quota_check_rename(struct meta *meta, const struct entry *from,
                          const struct inode_row *source, const struct entry *to,
                          const struct inode_row *target, enum rename_mode mode)
{
    bool exchanges = mode == META_RENAME_EXCHANGE;
    int rc;

    if (!is_counting(meta) ||
        db_account_within(meta, from->dir) == db_account_within(meta, to->dir))
        return 0;
    if (!may_cross(source) || (exchanges && !may_cross(target)))
        return -EXDEV;
    rc = check_move(meta, from, to, source, target);
    return rc == 0 && exchanges ? check_move(meta, to, from, target, source) : rc;
}

/* The accounts that another name has count the inode with or without this one. */
void db_quota_count_entry(struct meta *meta, const struct entry *entry, const struct inode_row *row,
                          int delta)
{
    uint32_t names = row->names + (uint32_t)delta;
    bool has_others = MIN(names, row->names) > 0;
    struct charge charge;

    if (!is_counting(meta))
        return;
    if (!S_ISDIR(row->attr.mode))
        db_account_note_name(meta, entry, delta > 0, names);
    if (has_others && db_accounts_are_separate(meta))
        return;
    charge = charge_begin(meta, amount_of(row, delta), false);
    if (has_others)
        charge_names(&charge, entry->ino, entry);
    charge.apply = true;
    charge_outwards(&charge, db_account_within(meta, entry->dir));
}

int meta_quota_admit(struct meta *meta, uint64_t ino, uint64_t size)
{
    struct inode_row row;
    int rc = 0;

    meta_lock(meta);
    if (is_counting(meta) && db_inode_load(meta, ino, &row) == 0)
        rc = db_quota_check_size(meta, &row, size);
    return db_leave(meta, rc);
}

/* The quotas in memory, and which of them apply to an inode. No inode stores that: it follows from
 * the directories above, behind a cache. meta/internal.h has the common rules. */
#pragma once

#include "meta/internal.h"
#include "meta/quotas.h"

#define QUOTA_COLUMNS "dir, max_bytes, max_inodes, bytes, inodes, linked_outside"

struct account {
    struct quota quota;

    /* A file below may have a name elsewhere too. Only a link that is older than the quota can. */
    bool linked_outside;

    struct account *outer;
    bool dirty;
    struct account *next_dirty;
    uint64_t visit; /* the last that came by; see db_accounts_begin_visit() */
};

struct accounts *db_accounts_new(void);
void db_accounts_free(struct accounts *accounts);
void db_accounts_write_back(struct meta *meta);

/* After the table or the tree has changed by other means. Writes nothing back. */
void db_accounts_forget(struct meta *meta);

/* Whether there is anything to count. It precedes the calls below. */
bool db_accounts_in_use(struct meta *meta);

/* Whether all names of a file are known to have the same accounts. */
bool db_accounts_are_separate(const struct meta *meta);

/* The innermost account of what is in a directory, or NULL. */
struct account *db_account_within(struct meta *meta, uint64_t dir);

/* The same for one name of a file, or for the last that it had. */
struct account *db_account_of_file(struct meta *meta, const struct inode_row *file);

/* The entry was added or removed, and the file has `names` now. */
void db_account_note_name(struct meta *meta, const struct entry *entry, bool added, uint32_t names);
void db_account_note_removal(struct meta *meta, uint64_t ino);

void db_account_add(struct meta *meta, struct account *account, struct amount amount);

/* A number that no account's `visit` has yet. */
uint64_t db_accounts_begin_visit(struct meta *meta);

/* The table itself. Neither changes the accounts in memory. */
struct account db_account_from_row(const struct db_rows *rows);
void db_account_store(struct meta *meta, const struct account *account);
void db_account_delete(struct meta *meta, uint64_t dir);

/* What lies between SQLite and the files in VOLUME.
 *
 * (1) The last bytes of each page, in the database and in its write-ahead log, hold a checksum
 *     that is bound to the page's place. A page that fails it is never handed to SQLite.
 * (2) Temporary files are made in VOLUME too.
 * (3) A reserve file gives up its space when a write would otherwise find the disk full.
 *
 * Locking: the connections that share a disk may be on different threads. */
#pragma once

#include <sqlite3.h>

#include "util/error.h"
#include "util/os.h"

#define DB_FILE "meta.db"
#define DB_PAGE_BYTES 4096
#define DB_CHECKSUM_BYTES 8

/* What reading a bad page gives. On an I/O error or plain SQLITE_CORRUPT, SQLite would give up
 * the transaction, and with it changes that have nothing to do with the page. */
#define DB_BAD_PAGE (SQLITE_CORRUPT | 200 << 8)

struct db_disk;

struct db_disk *db_disk_new(struct os *os, const char *dir);

/* After the last connection has been closed. */
void db_disk_free(struct db_disk *disk);

/* For sqlite3_open_v2(). */
const char *db_disk_vfs(const struct db_disk *disk);
const char *db_disk_path(const struct db_disk *disk);

/* How often a bad page has been read. */
uint64_t db_disk_bad_reads(const struct db_disk *disk);

/* Whether writes have had to draw on the reserve. */
bool db_disk_is_tight(const struct db_disk *disk);

/* Whether `bytes` are free beside a whole reserve, which it restores if it can. */
bool db_disk_has_room(struct db_disk *disk, uint64_t bytes);

/* Like local_disk_check(), for the database's directory and files. */
int db_disk_check(const struct db_disk *disk, uint64_t bytes, struct error *err);

/* Removes the files of a database that could not be made. */
void db_disk_erase(struct db_disk *disk);

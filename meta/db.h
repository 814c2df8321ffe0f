/* One connection to SQLite, with its prepared statements.
 *
 * A failure sticks: until `failure` is cleared, statements do nothing and queries find nothing.
 * So a run of statements is checked once, at its end.
 *
 * Statements are cached by the address of their text, which must be a constant. Text and bytes
 * that are bound must last until the statement is done; those of a row last until the next row.
 *
 * Locking: one thread at a time. */
#pragma once

#include "meta/disk.h"
#include "util/error.h"
#include "util/table.h"
#include "util/wire.h"

struct db {
    struct db_disk *disk;
    sqlite3 *handle;
    struct table statements;
    bool wrote; /* set by each statement that changed a row, or may have failed to */

    int failure; /* SQLite's extended code */
    int last_failure;
    char last_reason[160];
};

enum db_role {
    DB_WRITER,    /* the only one that writes, or empties the write-ahead log */
    DB_VIEW,      /* sees what was committed when it was opened */
    DB_TEMPORARY, /* an empty database of its own */
};

/* Close it even if it has failed. Closing twice is harmless. */
void db_open(struct db *db, struct db_disk *disk, enum db_role role);
void db_close(struct db *db);

/* Runs statements without parameters, and caches nothing. */
void db_script(struct db *db, const char *sql);

/* For rows that make no sense, although their pages were sound. */
void db_damaged(struct db *db, const char *reason);

/* Puts the last failure into words. Returns -EIO. */
int db_explain(const struct db *db, struct error *err);

struct db_value {
    int type;
    int64_t number; /* or the length */
    const void *data;
};

#define INT(value) ((struct db_value){ SQLITE_INTEGER, (int64_t)(value), NULL })
#define BLOB(data, bytes) ((struct db_value){ SQLITE_BLOB, (int64_t)(bytes), (data) })
#define TEXT(text) ((struct db_value){ SQLITE_TEXT, -1, (text) })
#define NAME(name) BLOB(name, strlen(name))
#define ID(id) BLOB((id)->bytes, ID_BYTES)
#define VALUES(...) ((const struct db_value[]){ __VA_ARGS__ })

struct db_rows {
    struct db *db;
    sqlite3_stmt *statement;
    bool cached;
};

/* Each takes the values of the statement's parameters after its text. */
#define db_query(db, sql, ...) db_query_with(db, sql, VALUES({ 0 }, __VA_ARGS__) + 1)
#define db_run(db, sql, ...) db_run_with(db, sql, VALUES({ 0 }, __VA_ARGS__) + 1)

/* The first column of the first row, or 0. */
#define db_number(db, sql, ...) db_number_with(db, sql, VALUES({ 0 }, __VA_ARGS__) + 1)

struct db_rows db_query_with(struct db *db, const char *sql, const struct db_value *values);
void db_run_with(struct db *db, const char *sql, const struct db_value *values);
uint64_t db_number_with(struct db *db, const char *sql, const struct db_value *values);

bool db_next(struct db_rows *rows);
void db_done(struct db_rows *rows);

static inline int64_t db_i64(const struct db_rows *rows, int column)
{
    return sqlite3_column_int64(rows->statement, column);
}

static inline uint64_t db_u64(const struct db_rows *rows, int column)
{
    return (uint64_t)db_i64(rows, column);
}

static inline uint32_t db_u32(const struct db_rows *rows, int column)
{
    return (uint32_t)db_i64(rows, column);
}

/* Neither returns NULL. A name, which is stored as bytes, can be read as text. */
const char *db_text(const struct db_rows *rows, int column);
const void *db_blob(const struct db_rows *rows, int column, size_t *bytes);

/* Fills `out`, with zeros after the column's end. */
void db_copy(const struct db_rows *rows, int column, void *out, size_t bytes);
void db_append(const struct db_rows *rows, int column, struct buffer *out);

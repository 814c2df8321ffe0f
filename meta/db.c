#include "meta/db.h"

#include "util/local_disk.h"
#include "util/text.h"

static void fail(struct db *db, int code, const char *reason)
{
    if (db->failure)
        return;
    db->failure = db->last_failure = code;
    text_format(db->last_reason, sizeof(db->last_reason), "%s", reason);
}

static void check(struct db *db, int code)
{
    int number;

    if (code == SQLITE_OK || code == SQLITE_DONE)
        return;
    number = sqlite3_system_errno(db->handle);
    if (code == DB_BAD_PAGE)
        fail(db, code, "a page fails its checksum");
    else if (number && ((code & 0xff) == SQLITE_IOERR || (code & 0xff) == SQLITE_CANTOPEN))
        fail(db, code, strerror(number));
    else
        fail(db, code, sqlite3_errmsg(db->handle));
}

void db_damaged(struct db *db, const char *reason)
{
    fail(db, SQLITE_CORRUPT, reason);
}

int db_explain(const struct db *db, struct error *err)
{
    const char *path = db_disk_path(db->disk);
    int kind = db->last_failure & 0xff;
    struct error why;

    if (kind == SQLITE_CORRUPT || kind == SQLITE_NOTADB)
        return error_set(err, -EIO,
                         "the database %s is damaged (%s); move the volume's directory aside and "
                         "rebuild it from the nodes with liquidfsck --recover",
                         path, db->last_reason);
    if (kind == SQLITE_BUSY)
        return error_set(err, -EIO, "another program has %s open; end it and try again", path);
    if (db_disk_check(db->disk, DB_PAGE_BYTES, &why) < 0 ||
        (kind == SQLITE_FULL && local_disk_error(&why, ENOSPC, "add to", path) < 0))
        return error_set(err, -EIO, "%s. If the volume is mounted, mount it again afterwards",
                         why.message);
    return error_set(err, -EIO,
                     "cannot use the database %s (%s); check its disk and its permissions, and "
                     "mount again",
                     path, db->last_reason);
}

void db_script(struct db *db, const char *sql)
{
    if (!db->failure)
        check(db, sqlite3_exec(db->handle, sql, NULL, NULL, NULL));
}

void db_open(struct db *db, struct db_disk *disk, enum db_role role)
{
    /* A view is opened for writing too, since a read-only one would loosen the process's lock. */
    int flags = SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX | SQLITE_OPEN_EXRESCODE;
    const char *path = role == DB_TEMPORARY ? "" : db_disk_path(disk);
    int code;

    *db = (struct db){ .disk = disk };
    code = sqlite3_open_v2(path, &db->handle, flags, db_disk_vfs(disk));
    check(db, code);
    if (role == DB_VIEW && !db->failure) {
        sqlite3_db_config(db->handle, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
        sqlite3_busy_timeout(db->handle, 10000);
        db_script(db, "PRAGMA query_only = ON; PRAGMA cache_size = -4096;"
                      "BEGIN; SELECT count(*) FROM counter");
    } else if (role == DB_TEMPORARY) {
        db_script(db, "PRAGMA journal_mode = OFF; PRAGMA cache_size = -1024; BEGIN");
    }
}

void db_close(struct db *db)
{
    size_t position = 0;

    for (sqlite3_stmt *statement; (statement = table_next(&db->statements, &position));)
        sqlite3_finalize(statement);
    table_free(&db->statements);
    sqlite3_close(db->handle);
    db->handle = NULL;
}

static int bind(sqlite3_stmt *statement, int index, const struct db_value *value)
{
    if (value->type == SQLITE_INTEGER)
        return sqlite3_bind_int64(statement, index, value->number);
    if (value->type == SQLITE_TEXT)
        return sqlite3_bind_text(statement, index, value->data, -1, SQLITE_STATIC);
    return sqlite3_bind_blob64(statement, index, value->data ? value->data : "",
                               (uint64_t)value->number, SQLITE_STATIC);
}

struct db_rows db_query_with(struct db *db, const char *sql, const struct db_value *values)
{
    struct db_rows rows = { .db = db, .cached = true };

    if (db->failure)
        return rows;
    rows.statement = table_get(&db->statements, (uintptr_t)sql);
    /* A visitor may start the very query that is calling it. */
    if (!rows.statement || sqlite3_stmt_busy(rows.statement)) {
        rows.cached = !rows.statement;
        check(db, sqlite3_prepare_v2(db->handle, sql, -1, &rows.statement, NULL));
        if (rows.statement && rows.cached)
            table_put(&db->statements, (uintptr_t)sql, rows.statement);
    }
    for (int i = 0, count = sqlite3_bind_parameter_count(rows.statement); i < count; i++)
        check(db, bind(rows.statement, i + 1, &values[i]));
    return rows;
}

bool db_next(struct db_rows *rows)
{
    int code;

    if (rows->db->failure)
        return false;
    code = sqlite3_step(rows->statement);
    if (code != SQLITE_ROW)
        check(rows->db, code);
    return code == SQLITE_ROW;
}

void db_done(struct db_rows *rows)
{
    if (rows->cached)
        sqlite3_reset(rows->statement);
    else
        sqlite3_finalize(rows->statement);
}

void db_run_with(struct db *db, const char *sql, const struct db_value *values)
{
    struct db_rows rows = db_query_with(db, sql, values);

    db_next(&rows);
    db_done(&rows);
    db->wrote |= db->failure || sqlite3_changes(db->handle) > 0;
}

uint64_t db_number_with(struct db *db, const char *sql, const struct db_value *values)
{
    struct db_rows rows = db_query_with(db, sql, values);
    uint64_t number = db_next(&rows) ? db_u64(&rows, 0) : 0;

    db_done(&rows);
    return number;
}

const char *db_text(const struct db_rows *rows, int column)
{
    const unsigned char *text = sqlite3_column_text(rows->statement, column);

    return text ? (const char *)text : "";
}

const void *db_blob(const struct db_rows *rows, int column, size_t *bytes)
{
    const void *data = sqlite3_column_blob(rows->statement, column);

    *bytes = data ? (size_t)sqlite3_column_bytes(rows->statement, column) : 0;
    return data ? data : "";
}

void db_copy(const struct db_rows *rows, int column, void *out, size_t bytes)
{
    size_t stored_bytes;
    const void *data = db_blob(rows, column, &stored_bytes);

    memset(out, 0, bytes);
    memcpy(out, data, MIN(bytes, stored_bytes));
}

void db_append(const struct db_rows *rows, int column, struct buffer *out)
{
    size_t bytes;
    const void *data = db_blob(rows, column, &bytes);

    buffer_put(out, data, bytes);
}

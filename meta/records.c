/* The fields of each record, in their stored order. apply.c reads them back. */
#include "meta/records.h"

static void put_number(struct records *out, uint64_t value)
{
    buffer_put_varint(&out->fields, value);
}

static void put_bytes(struct records *out, const void *data, size_t bytes)
{
    buffer_put_blob(&out->fields, data, bytes);
}

static void put_string(struct records *out, const char *text)
{
    put_bytes(out, text, strlen(text));
}

static void put_time(struct records *out, struct timespec time)
{
    put_number(out, (uint64_t)time.tv_sec);
    put_number(out, (uint64_t)time.tv_nsec);
}

static void end_record(struct records *out, enum record_type type)
{
    buffer_put_u8(&out->stream, (uint8_t)type);
    buffer_put_blob(&out->stream, out->fields.data, out->fields.size);
    out->fields.size = 0;
}

void record_start(struct records *out, const struct numbers *next)
{
    put_number(out, RECORDS_FORMAT);
    put_number(out, next->ino);
    put_number(out, next->cookie);
    put_number(out, next->object);
    end_record(out, RECORD_START);
}

void record_setting(struct records *out, const char *key, const char *value)
{
    put_string(out, key);
    put_string(out, value);
    end_record(out, RECORD_SETTING);
}

void record_setting_delete(struct records *out, const char *key)
{
    put_string(out, key);
    end_record(out, RECORD_SETTING_DELETE);
}

static void put_inode(struct records *out, const struct inode *inode, const char *target)
{
    put_number(out, inode->ino);
    put_number(out, inode->mode);
    put_number(out, inode->uid);
    put_number(out, inode->gid);
    put_number(out, inode->rdev);
    put_number(out, inode->size);
    put_time(out, inode->atime);
    put_time(out, inode->mtime);
    put_time(out, inode->ctime);
    put_string(out, target);
}

void record_inode(struct records *out, const struct inode *inode, const char *target)
{
    put_inode(out, inode, target);
    end_record(out, RECORD_INODE);
    if (!out->has_birth_times || !inode_has_btime(inode))
        return;
    put_number(out, inode->ino);
    put_time(out, inode->btime);
    end_record(out, RECORD_BIRTH_TIME);
}

void record_inode_delete(struct records *out, uint64_t ino)
{
    put_number(out, ino);
    end_record(out, RECORD_INODE_DELETE);
}

static void put_entry(struct records *out, const struct entry *entry)
{
    put_number(out, entry->dir);
    put_number(out, entry->cookie);
    put_number(out, entry->ino);
    put_string(out, entry->name);
}

void record_entry(struct records *out, const struct entry *entry)
{
    put_entry(out, entry);
    end_record(out, RECORD_ENTRY);
}

void record_entry_delete(struct records *out, uint64_t dir, uint64_t cookie)
{
    put_number(out, dir);
    put_number(out, cookie);
    end_record(out, RECORD_ENTRY_DELETE);
}

static void put_xattr(struct records *out, uint64_t ino, const char *name, const void *value,
                      size_t bytes)
{
    put_number(out, ino);
    put_string(out, name);
    put_bytes(out, value, bytes);
}

void record_xattr(struct records *out, uint64_t ino, const char *name, const void *value,
                  size_t bytes)
{
    put_xattr(out, ino, name, value, bytes);
    end_record(out, RECORD_XATTR);
}

void record_xattr_delete(struct records *out, uint64_t ino, const char *name)
{
    put_number(out, ino);
    put_string(out, name);
    end_record(out, RECORD_XATTR_DELETE);
}

static void put_extent(struct records *out, uint64_t ino, const struct extent *extent)
{
    put_number(out, ino);
    put_number(out, extent->offset);
    put_number(out, extent->length);
    put_number(out, extent->object);
    put_number(out, extent->object_offset);
}

void record_extent(struct records *out, uint64_t ino, const struct extent *extent)
{
    put_extent(out, ino, extent);
    end_record(out, RECORD_EXTENT);
}

void record_extent_delete(struct records *out, uint64_t ino, uint64_t offset)
{
    put_number(out, ino);
    put_number(out, offset);
    end_record(out, RECORD_EXTENT_DELETE);
}

void record_object(struct records *out, const struct meta_object *object)
{
    put_number(out, object->id);
    put_number(out, object->class);
    put_number(out, object->size);
    put_bytes(out, object->name.bytes, ID_BYTES);
    put_number(out, object->group);
    put_number(out, object->packed_bytes);
    put_number(out, object->fragment_bytes);
    put_number(out, object->symbol_bytes);
    put_number(out, object->compression);
    put_bytes(out, object->hash, sizeof(object->hash));
    end_record(out, RECORD_OBJECT);
}

void record_object_delete(struct records *out, uint64_t id)
{
    put_number(out, id);
    end_record(out, RECORD_OBJECT_DELETE);
}

void record_snapshot(struct records *out, const struct snapshot *snapshot)
{
    put_number(out, snapshot->id);
    put_string(out, snapshot->name);
    put_number(out, (uint64_t)snapshot->taken_ms);
    put_number(out, snapshot->scheduled);
    put_number(out, (uint64_t)snapshot->renewed.wall_ms);
    put_number(out, (uint64_t)snapshot->renewed.clock_ms);
    end_record(out, RECORD_SNAPSHOT);
}

void record_snapshot_delete(struct records *out, uint64_t id)
{
    put_number(out, id);
    end_record(out, RECORD_SNAPSHOT_DELETE);
}

void record_born(struct records *out, uint64_t born)
{
    if (born == out->born)
        return;
    out->born = born;
    put_number(out, born);
    end_record(out, RECORD_BORN);
}

static void put_lifetime(struct records *out, struct lifetime life)
{
    put_number(out, life.number);
    put_number(out, life.born);
    put_number(out, life.died);
}

void record_old_inode(struct records *out, struct lifetime life, const struct inode_row *row,
                      const char *target)
{
    put_lifetime(out, life);
    put_time(out, row->attr.btime);
    put_number(out, row->attr.mapped_bytes);
    put_number(out, row->attr.parent);
    put_number(out, row->names);
    put_number(out, row->subdirectories);
    put_number(out, row->xattr_bytes);
    put_inode(out, &row->attr, target);
    end_record(out, RECORD_OLD_INODE);
}

void record_old_entry(struct records *out, struct lifetime life, const struct entry *entry)
{
    put_lifetime(out, life);
    put_entry(out, entry);
    end_record(out, RECORD_OLD_ENTRY);
}

void record_old_xattr(struct records *out, struct lifetime life, uint64_t ino, const char *name,
                      const void *value, size_t bytes)
{
    put_lifetime(out, life);
    put_xattr(out, ino, name, value, bytes);
    end_record(out, RECORD_OLD_XATTR);
}

void record_old_extent(struct records *out, struct lifetime life, uint64_t ino,
                       const struct extent *extent)
{
    put_lifetime(out, life);
    put_extent(out, ino, extent);
    end_record(out, RECORD_OLD_EXTENT);
}

void record_old_delete(struct records *out, enum old_table table, uint64_t number)
{
    put_number(out, table);
    put_number(out, number);
    end_record(out, RECORD_OLD_DELETE);
}

void record_quota(struct records *out, const struct quota *quota, bool linked_outside)
{
    put_number(out, quota->dir);
    put_number(out, quota->limit.bytes);
    put_number(out, quota->limit.inodes);
    put_number(out, quota->used.bytes);
    put_number(out, quota->used.inodes);
    put_number(out, linked_outside);
    end_record(out, RECORD_QUOTA);
}

void record_quota_delete(struct records *out, uint64_t dir)
{
    put_number(out, dir);
    end_record(out, RECORD_QUOTA_DELETE);
}

void records_free(struct records *records)
{
    buffer_free(&records->stream);
    buffer_free(&records->fields);
}

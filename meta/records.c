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

void record_inode(struct records *out, const struct inode *inode, const char *target)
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
    end_record(out, RECORD_INODE);
}

void record_inode_delete(struct records *out, uint64_t ino)
{
    put_number(out, ino);
    end_record(out, RECORD_INODE_DELETE);
}

void record_entry(struct records *out, const struct entry *entry)
{
    put_number(out, entry->dir);
    put_number(out, entry->cookie);
    put_number(out, entry->ino);
    put_string(out, entry->name);
    end_record(out, RECORD_ENTRY);
}

void record_entry_delete(struct records *out, uint64_t dir, uint64_t cookie)
{
    put_number(out, dir);
    put_number(out, cookie);
    end_record(out, RECORD_ENTRY_DELETE);
}

void record_xattr(struct records *out, uint64_t ino, const char *name, const void *value,
                  size_t bytes)
{
    put_number(out, ino);
    put_string(out, name);
    put_bytes(out, value, bytes);
    end_record(out, RECORD_XATTR);
}

void record_xattr_delete(struct records *out, uint64_t ino, const char *name)
{
    put_number(out, ino);
    put_string(out, name);
    end_record(out, RECORD_XATTR_DELETE);
}

void record_extent(struct records *out, uint64_t ino, const struct extent *extent)
{
    put_number(out, ino);
    put_number(out, extent->offset);
    put_number(out, extent->length);
    put_number(out, extent->object);
    put_number(out, extent->object_offset);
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

void records_free(struct records *records)
{
    buffer_free(&records->stream);
    buffer_free(&records->fields);
}

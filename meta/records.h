/* The records of the log, as liquidfs-records(5) describes them: a type, the length of the body,
 * and fields that are each a varint or a blob. */
#pragma once

#include "meta/internal.h"
#include "meta/objects.h"

#define RECORDS_FORMAT 1
#define RECORD_BODY_MAX (128 * KIB)

enum record_type {
    RECORD_START = 1,
    RECORD_SETTING = 2,
    RECORD_SETTING_DELETE = 3,
    RECORD_INODE = 4,
    RECORD_INODE_DELETE = 5,
    RECORD_ENTRY = 6,
    RECORD_ENTRY_DELETE = 7,
    RECORD_XATTR = 8,
    RECORD_XATTR_DELETE = 9,
    RECORD_EXTENT = 10,
    RECORD_EXTENT_DELETE = 11,
    RECORD_OBJECT = 12,
    RECORD_OBJECT_DELETE = 13,
};

/* Where records are appended. All zeros is empty. */
struct records {
    struct buffer stream;
    struct buffer fields; /* of the record that is being built */
};

void record_start(struct records *out, const struct numbers *next);
void record_setting(struct records *out, const char *key, const char *value);
void record_setting_delete(struct records *out, const char *key);
void record_inode(struct records *out, const struct inode *inode, const char *target);
void record_inode_delete(struct records *out, uint64_t ino);
void record_entry(struct records *out, const struct entry *entry);
void record_entry_delete(struct records *out, uint64_t dir, uint64_t cookie);
void record_xattr(struct records *out, uint64_t ino, const char *name, const void *value,
                  size_t bytes);
void record_xattr_delete(struct records *out, uint64_t ino, const char *name);
void record_extent(struct records *out, uint64_t ino, const struct extent *extent);
void record_extent_delete(struct records *out, uint64_t ino, uint64_t offset);
void record_object(struct records *out, const struct meta_object *object);
void record_object_delete(struct records *out, uint64_t id);
void records_free(struct records *records);

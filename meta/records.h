/* The records of the log, as liquidfs-records(5) describes them: a type, the length of the body,
 * and fields that are each a varint or a blob. */
#pragma once

#include "meta/quotas.h"
#include "meta/snapshots.h"
#include "meta/snapshots/history.h"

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

    /* Only with FEATURE_SNAPSHOTS. */
    RECORD_BIRTH_TIME = 14,
    RECORD_SNAPSHOT = 15,
    RECORD_SNAPSHOT_DELETE = 16,
    RECORD_BORN = 17,
    RECORD_OLD_INODE = 18,
    RECORD_OLD_ENTRY = 19,
    RECORD_OLD_XATTR = 20,
    RECORD_OLD_EXTENT = 21,
    RECORD_OLD_DELETE = 22,

    /* Only with FEATURE_QUOTAS. */
    RECORD_QUOTA = 23,
    RECORD_QUOTA_DELETE = 24,
};

/* Where records are appended. All zeros is empty. */
struct records {
    struct buffer stream;
    struct buffer fields; /* of the record that is being built */
    uint64_t born;        /* as the stream last said */
    bool has_birth_times;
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

void record_snapshot(struct records *out, const struct snapshot *snapshot);
void record_snapshot_delete(struct records *out, uint64_t id);

/* Before each live inode, entry, attribute or extent. It appends nothing while that is the same. */
void record_born(struct records *out, uint64_t born);
void record_old_inode(struct records *out, struct lifetime life, const struct inode_row *row,
                      const char *target);
void record_old_entry(struct records *out, struct lifetime life, const struct entry *entry);
void record_old_xattr(struct records *out, struct lifetime life, uint64_t ino, const char *name,
                      const void *value, size_t bytes);
void record_old_extent(struct records *out, struct lifetime life, uint64_t ino,
                       const struct extent *extent);
void record_old_delete(struct records *out, enum old_table table, uint64_t number);

void record_quota(struct records *out, const struct quota *quota, bool linked_outside);
void record_quota_delete(struct records *out, uint64_t dir);
void records_free(struct records *records);

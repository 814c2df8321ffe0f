/* The records of the log, as liquidfs-records(5) describes them: a type, the length of the body,
 * and fields that are each a varint or a blob. */
#pragma once

#include "util/base.h"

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

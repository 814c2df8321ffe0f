/* What other operations need of an inode's ACLs. Call these under meta_lock(). */
#pragma once

#include "fs/filesystem.h"

/* Leaves `out`, which must be empty, so if the inode has no ACL of that name. */
int xattrs_load_acl(struct meta *meta, const struct inode *inode, const char *name,
                    struct buffer *out);

/* Brings the access ACL, if there is one, in line with the inode's new mode. */
int xattrs_follow_mode(struct meta *meta, const struct inode *inode, struct timespec now);

/* Gives a new inode the ACLs that follow from its directory's default one. Changes `acl`. */
int xattrs_inherit(struct meta *meta, struct inode *inode, struct buffer *acl, struct timespec now);

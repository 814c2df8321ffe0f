/* POSIX ACLs, in the form that the kernel keeps in extended attributes. The kernel enforces them;
 * keeping an ACL and the mode in step, and inheriting a default one, is left to us. */
#pragma once

#include "util/wire.h"

#define ACL_ACCESS_NAME "system.posix_acl_access"
#define ACL_DEFAULT_NAME "system.posix_acl_default"

/* Whether the bytes have an ACL's form, with one entry each for the owner, the group and others.
 * The calls below take only such ACLs. */
bool acl_is_valid(const struct buffer *acl);

/* The nine permission bits that stand for the ACL. */
uint32_t acl_permissions(const struct buffer *acl);

/* What chmod does to an ACL. */
void acl_set_permissions(struct buffer *acl, uint32_t mode);

/* Whether it says more than a mode can. */
bool acl_is_extended(const struct buffer *acl);

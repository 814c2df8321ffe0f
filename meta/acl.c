/* A 32-bit version is followed by entries: a 16-bit tag, 16 bits of permissions and a 32-bit id. */
#include "meta/acl.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#define HEADER_BYTES sizeof(struct posix_acl_xattr_header)
#define ENTRY_BYTES sizeof(struct posix_acl_xattr_entry)
#define PERMISSIONS_AT offsetof(struct posix_acl_xattr_entry, e_perm)
#define PLAIN_ENTRIES 3

/* The permissions of the first entry with that tag, or NULL. */
static uint8_t *find(const struct buffer *acl, uint32_t tag)
{
    for (size_t at = HEADER_BYTES; at < acl->size; at += ENTRY_BYTES)
        if ((load_le32(acl->data + at) & 0xffff) == tag)
            return acl->data + at + PERMISSIONS_AT;
    return NULL;
}

/* The entry behind the three bits of a mode that begin at `shift`. */
static uint8_t *behind_mode(const struct buffer *acl, unsigned shift)
{
    if (shift == 3)
        return find(acl, find(acl, ACL_MASK) ? ACL_MASK : ACL_GROUP_OBJ);
    return find(acl, shift == 6 ? ACL_USER_OBJ : ACL_OTHER);
}

bool acl_is_valid(const struct buffer *acl)
{
    return acl->size >= HEADER_BYTES && (acl->size - HEADER_BYTES) % ENTRY_BYTES == 0 &&
           load_le32(acl->data) == POSIX_ACL_XATTR_VERSION && find(acl, ACL_USER_OBJ) &&
           find(acl, ACL_GROUP_OBJ) && find(acl, ACL_OTHER);
}

uint32_t acl_permissions(const struct buffer *acl)
{
    uint32_t mode = 0;

    for (unsigned shift = 0; shift < 9; shift += 3)
        mode |= (*behind_mode(acl, shift) & 7U) << shift;
    return mode;
}

void acl_set_permissions(struct buffer *acl, uint32_t mode)
{
    for (unsigned shift = 0; shift < 9; shift += 3)
        *behind_mode(acl, shift) = mode >> shift & 7;
}

bool acl_is_extended(const struct buffer *acl)
{
    return acl->size > HEADER_BYTES + PLAIN_ENTRIES * ENTRY_BYTES;
}

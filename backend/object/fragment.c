#include "backend/object/fragment.h"

#include <assert.h>
#include <stdio.h>

#include "util/mem.h"

#define FRAGMENT_MAGIC "LQFR"
#define FRAGMENT_VERSION 1
#define OBJECT_MAX_BYTES (UINT64_C(1) << 48)
#define SYMBOL_STEP_BYTES 64

/* The block number under which a header is tagged. */
#define HEADER_BLOCK UINT64_MAX

static_assert(TAG_BYTES == HASH128_BYTES, "a tag is a hash");
static_assert(TAG_BYTES == CIPHER_TAG_BYTES, "or a cipher's tag");

/* Full symbols keep a page within one request, so they are worth up to 3% of padding. */
uint32_t shape_choose_symbol_bytes(uint64_t packed_bytes, uint32_t k)
{
    uint64_t blocks = MAX(div_round_up(packed_bytes, (uint64_t)k * SYMBOL_MAX_BYTES), 1);

    if (blocks * k * SYMBOL_MAX_BYTES - packed_bytes <= packed_bytes / 32)
        return SYMBOL_MAX_BYTES;
    return (uint32_t)round_up(MAX(div_round_up(packed_bytes, blocks * k), 1), SYMBOL_STEP_BYTES);
}

int shape_of(const struct object *object, const struct code *code, struct object_shape *out,
             struct error *err)
{
    if (code->k == 0 || code->k > code->n || code->n > SLOTS_MAX || object->symbol_bytes == 0 ||
        object->symbol_bytes > SYMBOL_MAX_BYTES || object->packed_bytes > OBJECT_MAX_BYTES)
        return error_set(err, -EINVAL,
                         "the record of object %s is impossible; run 'liquidfsck TARGET'",
                         id_hex(&object->name).text);
    *out = (struct object_shape){ .code = *code,
                                  .symbol_bytes = object->symbol_bytes,
                                  .block_bytes = (size_t)code->k * object->symbol_bytes,
                                  .packed_bytes = object->packed_bytes };
    out->blocks = div_round_up(out->packed_bytes, out->block_bytes);
    return 0;
}

uint64_t object_fragment_bytes(const struct object *object, const struct code *code)
{
    struct object_shape shape;

    return shape_of(object, code, &shape, NULL) < 0 ? 0 : shape_offset(&shape, shape.blocks);
}

void fragment_path(const struct id *node, const struct id *name, uint32_t slot,
                   char out[FRAGMENT_PATH_MAX])
{
    snprintf(out, FRAGMENT_PATH_MAX, "%s/" FRAGMENT_DIRECTORY "/%s.%u", id_hex(node).text,
             id_hex(name).text, slot);
}

bool fragment_name_parse(const char *entry, struct id *name, uint32_t *slot)
{
    const char *number;
    size_t digits;

    if (strnlen(entry, ID_HEX_LENGTH + 1) <= ID_HEX_LENGTH || entry[ID_HEX_LENGTH] != '.' ||
        !id_parse(entry, name))
        return false;
    number = entry + ID_HEX_LENGTH + 1;
    digits = strspn(number, "0123456789");
    if (digits == 0 || digits > 9 || number[digits] != '\0' || (number[0] == '0' && digits > 1))
        return false;
    *slot = (uint32_t)strtoul(number, NULL, 10);
    return *slot < SLOTS_MAX;
}

/* The key depends on the whole shape. So a wrong record opens no symbol, and cannot make a repair
 * seal other bytes under a nonce that was used. */
void sealer_init(struct sealer *sealer, const struct keyring *keys, const struct id *name,
                 const struct object_shape *shape)
{
    uint8_t *identity = sealer->identity;

    *sealer = (struct sealer){ .identity = FRAGMENT_MAGIC, .symbol_bytes = shape->symbol_bytes };
    identity[4] = FRAGMENT_VERSION;
    identity[5] = (uint8_t)shape->code.kind;
    identity[6] = keyring_is_encrypted(keys);
    memcpy(identity + 8, keyring_volume(keys), ID_BYTES);
    memcpy(identity + 24, name, ID_BYTES);
    store_le64(identity + 40, shape->packed_bytes);
    store_le32(identity + 48, shape->code.n);
    store_le32(identity + 52, shape->code.k);
    store_le32(identity + 56, (uint32_t)shape->symbol_bytes);
    sealer->seed = hash64(identity, sizeof(sealer->identity), 0);
    if (keyring_is_encrypted(keys))
        sealer->cipher = keyring_cipher(keys, identity, sizeof(sealer->identity));
}

void sealer_free(struct sealer *sealer)
{
    cipher_free(sealer->cipher);
    sealer->cipher = NULL;
}

static struct cipher_message message_for(uint32_t slot, uint64_t block, uint8_t *data, size_t bytes)
{
    struct cipher_message message = { .in = data, .out = data, .bytes = bytes };

    store_le32(message.nonce, slot);
    store_le64(message.nonce + 4, block);
    return message;
}

static void make_tag(struct sealer *sealer, const struct cipher_message *message, uint8_t *tag)
{
    if (sealer->cipher)
        cipher_seal(sealer->cipher, message, tag);
    else
        hash128(message->in, message->bytes,
                hash64(message->nonce, sizeof(message->nonce), sealer->seed), tag);
}

/* The key or the seed vouches for the identity, so the tag needs no content of its own. */
void sealer_header(struct sealer *sealer, uint32_t slot, uint8_t out[FRAGMENT_HEADER_BYTES])
{
    struct cipher_message message = message_for(slot, HEADER_BLOCK, out, 0);

    memcpy(out, sealer->identity, sizeof(sealer->identity));
    store_le32(out + sizeof(sealer->identity), slot);
    make_tag(sealer, &message, out + FRAGMENT_HEADER_BYTES - TAG_BYTES);
}

void sealer_seal(struct sealer *sealer, uint32_t slot, uint64_t block, uint8_t *symbol,
                 uint8_t tag[TAG_BYTES])
{
    struct cipher_message message = message_for(slot, block, symbol, sealer->symbol_bytes);

    make_tag(sealer, &message, tag);
}

bool sealer_open(struct sealer *sealer, uint32_t slot, uint64_t block, uint8_t *symbol,
                 const uint8_t tag[TAG_BYTES])
{
    struct cipher_message message = message_for(slot, block, symbol, sealer->symbol_bytes);
    uint8_t expected[TAG_BYTES];

    if (sealer->cipher)
        return cipher_open(sealer->cipher, &message, tag);
    make_tag(sealer, &message, expected);
    return memcmp(expected, tag, TAG_BYTES) == 0;
}

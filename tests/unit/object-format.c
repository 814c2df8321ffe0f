/* Takes stored bytes apart as liquidfs-objects(5) says, with none of the code that wrote them. */
#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <unistd.h>
#include <zlib.h>

#include "backend/envelope.h"
#include "tests/support/sample.h"
#include "util/mem.h"

/* Decrypts in place; the tag follows the data. */
static void gcm_open(const uint8_t *key, const uint8_t *nonce, const void *clear, int clear_bytes,
                     uint8_t *data, int bytes)
{
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
    int written;

    EVP_DecryptInit(context, EVP_aes_256_gcm(), key, nonce);
    EVP_DecryptUpdate(context, NULL, &written, clear, clear_bytes);
    EVP_DecryptUpdate(context, data, &written, data, bytes);
    EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_AEAD_SET_TAG, 16, data + bytes);
    assert_int_equal(EVP_DecryptFinal(context, data, &written), 1);
    EVP_CIPHER_CTX_free(context);
}

static const uint8_t zeros[16];

static void unwrap(struct rig *rig, uint8_t volume_key[32])
{
    uint8_t *wrapped = rig->wrapped_key.data, key[32];

    assert_int_equal(rig->wrapped_key.size, 68);
    assert_memory_equal(wrapped, "\x01\x0f\x08\x01", 4);
    EVP_PBE_scrypt(RIG_KEY, strlen(RIG_KEY), wrapped + 4, 16, 1 << 15, 8, 1, GIB, key, 32);
    gcm_open(key, zeros, keyring_volume(rig->keys), 16, wrapped + 20, 32);
    memcpy(volume_key, wrapped + 20, 32);
}

static void derive(const uint8_t *volume_key, const uint8_t *header, const char *name, uint8_t *key)
{
    struct buffer info = { 0 };

    buffer_put(&info, header, 60);
    buffer_printf(&info, "%s\x01", name);
    HMAC(EVP_sha256(), volume_key, 32, info.data, info.size, key, NULL);
    buffer_free(&info);
}

static void open_symbol(const uint8_t *key, const uint8_t *header, uint64_t block, uint8_t *symbol,
                        size_t bytes)
{
    uint8_t position[12], tag[16];

    memcpy(position, header + 60, 4);
    store_le64(position + 4, block);
    if (header[6]) {
        gcm_open(key, position, zeros, 0, symbol, (int)bytes);
        return;
    }
    hash128(symbol, bytes, hash64(position, 12, hash64(header, 60, 0)), tag);
    assert_memory_equal(tag, symbol + bytes, 16);
}

static void check_header(const struct sample *sample, const uint8_t *header, uint32_t slot)
{
    assert_memory_equal(header, "LQFR\x01\x02", 6);
    assert_int_equal(header[6], keyring_is_encrypted(sample->rig->keys));
    assert_memory_equal(header + 8, keyring_volume(sample->rig->keys), 16);
    assert_memory_equal(header + 24, &sample->object.name, 16);
    assert_int_equal(load_le64(header + 40), sample->object.packed_bytes);
    assert_int_equal(load_le32(header + 48), 3);
    assert_int_equal(load_le32(header + 52), 2);
    assert_int_equal(load_le32(header + 56), sample->object.symbol_bytes);
    assert_int_equal(load_le32(header + 60), slot);
}

static uint8_t *read_packed(const struct sample *sample, const uint8_t *volume_key)
{
    size_t bytes = sample->object.symbol_bytes;
    size_t blocks = div_round_up(sample->object.packed_bytes, 2 * bytes);
    uint8_t *packed = xmalloc(blocks * 2 * bytes), key[32];

    for (uint32_t slot = 0; slot < 2; slot++) {
        struct buffer file = sample_load(sample, slot);

        assert_int_equal(file.size, 80 + blocks * (bytes + 16));
        check_header(sample, file.data, slot);
        derive(volume_key, file.data, "", key);
        open_symbol(key, file.data, UINT64_MAX, file.data + 64, 0);
        for (size_t block = 0; block < blocks; block++) {
            uint8_t *symbol = file.data + 80 + block * (bytes + 16);

            open_symbol(key, file.data, block, symbol, bytes);
            memcpy(packed + (2 * block + slot) * bytes, symbol, bytes);
        }
        buffer_free(&file);
    }
    return packed;
}

TEST(a_compressed_object_is_stored_as_the_manual_says)
{
    for (int encrypted = 0; encrypted < 2; encrypted++) {
        struct sample *sample = sample_new(state, RS(3, 2), encrypted, 65536 + 30000);
        uint8_t volume_key[32] = { 0 }, hash[16], second[30000], *packed, *index;
        uLongf second_bytes = sizeof(second);

        memset(sample->data + 65536, 'x', sizeof(second));
        sample->options.compression = COMPRESSION_ZLIB;
        sample_store(sample);
        if (encrypted)
            unwrap(sample->rig, volume_key);
        packed = read_packed(sample, volume_key);
        hash128(packed, sample->object.packed_bytes, 0, hash);
        assert_memory_equal(hash, sample->object.hash, 16);
        index = packed + sample->object.packed_bytes - 16;
        assert_int_equal(load_le64(index), 65536);
        assert_int_equal(load_le64(index + 8), index - packed);
        assert_memory_equal(packed, sample->data, 65536);
        assert_int_equal(
            uncompress(second, &second_bytes, packed + 65536, load_le64(index + 8) - 65536), Z_OK);
        assert_memory_equal(second, sample->data + 65536, sizeof(second));
        free(packed);
    }
}

TEST(an_envelope_is_stored_as_the_manual_says)
{
    struct rig *rig = sample_new(state, RS(1, 1), true, 0)->rig;
    struct buffer text = { 0 }, file = { 0 };
    uint8_t volume_key[32], key[32], hash[16];

    buffer_printf(&text, "text");
    envelope_seal(rig->keys, ENVELOPE_HEAD, "name", &text, &text, &file);
    assert_int_equal(file.size, 60 + 4 + 4 + 16 + 16);
    assert_memory_equal(file.data, "LQEN\x01\x03\x01", 8);
    assert_memory_equal(file.data + 8, keyring_volume(rig->keys), 16);
    hash128("name", 4, 0, hash);
    assert_memory_equal(file.data + 24, hash, 16);
    hash128(file.data, file.size - 16, 0, hash);
    assert_memory_equal(file.data + file.size - 16, hash, 16);
    unwrap(rig, volume_key);
    derive(volume_key, file.data, "name", key);
    gcm_open(key, zeros, file.data + 60, 4, file.data + 64, 4);
    assert_memory_equal(file.data + 56, "\x04\0\0\0texttext", 12);
    buffer_free(&file);
    buffer_free(&text);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SAMPLE_TEST(a_compressed_object_is_stored_as_the_manual_says),
        SAMPLE_TEST(an_envelope_is_stored_as_the_manual_says),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

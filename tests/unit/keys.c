/* Key files, the keyring and envelopes. */
#include <stdlib.h>
#include <unistd.h>

#include "backend/envelope.h"
#include "backend/keyfile.h"
#include "tests/support/unit.h"
#include "util/file.h"
#include "util/hash.h"

#define BYTES(literal) (literal), sizeof(literal) - 1

static char key_file[] = "/tmp/liquidfs-key.XXXXXX";
static int key_fd;
static const struct id volume = { { 1 } };
static struct keyring *plain, *encrypted;
static struct buffer wrapped, preface, body;
static struct error err;

static void set_key(const char *bytes, size_t count)
{
    assert_int_equal(ftruncate(key_fd, 0), 0);
    assert_int_equal(pwrite_full(&system_os, key_fd, bytes, count, 0), 0);
}

static void assert_secret(const char *file, size_t file_bytes, const char *secret, size_t bytes)
{
    struct secret parsed = keyfile_parse((const uint8_t *)file, file_bytes);

    assert_int_equal(parsed.bytes, bytes);
    assert_memory_equal(parsed.data, secret, bytes);
    secret_free(&parsed);
}

static void assert_refused(const char *file, const struct buffer *wrap, int code, const char *words)
{
    struct keyring *keys;

    assert_int_equal(keyring_open(&system_os, &volume, file, wrap, &keys, &err), code);
    assert_non_null(strstr(err.message, words));
}

static struct buffer sealed_by(const struct keyring *keys)
{
    struct buffer file = { 0 };

    envelope_seal(keys, ENVELOPE_HEAD, "name", &preface, &body, &file);
    return file;
}

/* Returns the result; a failure must give no body, and a success the right one. */
static int open_as(const struct keyring *keys, enum envelope_kind kind, const char *name,
                   const struct buffer *file)
{
    struct buffer got = { 0 };
    int rc = envelope_open(keys, kind, name, file, &got, &err);

    assert_int_equal(got.size, rc < 0 ? 0 : body.size);
    assert_memory_equal(got.data, body.data, got.size);
    buffer_free(&got);
    return rc;
}

static void mend_checksum(struct buffer *file)
{
    hash128(file->data, file->size - HASH128_BYTES, 0, file->data + file->size - HASH128_BYTES);
}

TEST(a_passphrase_is_the_same_however_it_was_saved)
{
    static const char secret[] = "p\xc3\xa4ss \xf0\x9f\x94\x91";

    assert_secret(BYTES(secret), BYTES(secret));
    assert_secret(BYTES("p\xc3\xa4ss \xf0\x9f\x94\x91\n"), BYTES(secret));
    assert_secret(BYTES("\xef\xbb\xbfp\xc3\xa4ss \xf0\x9f\x94\x91\r\n\r\n"), BYTES(secret));
    assert_secret(BYTES("\xff\xfep\0\xe4\0s\0s\0 \0\x3d\xd8\x11\xdd\r\0\n\0"), BYTES(secret));
    assert_secret(BYTES("\xfe\xff\0p\0\xe4\0s\0s\0 \xd8\x3d\xdd\x11"), BYTES(secret));
    assert_secret(BYTES("p\xe4ss\r\n"), BYTES("p\xc3\xa4ss"));
    assert_secret(BYTES("p\xe4ss"), BYTES("p\xc3\xa4ss"));
    assert_secret(BYTES(" two\r\nlines \r\n"), BYTES(" two\nlines "));
}

TEST(a_binary_key_is_taken_whole)
{
    assert_secret(BYTES("\x80\x1bkey\r\n"), BYTES("\x80\x1bkey\r\n"));
    assert_secret(BYTES("key\0more\n"), BYTES("key\0more\n"));
    assert_secret(BYTES("\xef\xbb\xbf\x01\n"), BYTES("\xef\xbb\xbf\x01\n"));
    assert_secret(BYTES("\xff\xfeo\0d"), BYTES("\xff\xfeo\0d"));
}

TEST(a_wrong_missing_empty_or_needless_key_is_named)
{
    set_key(BYTES("Open sesame"));
    assert_refused(key_file, &wrapped, -EKEYREJECTED, "wrong key");
    assert_refused(NULL, &wrapped, -EKEYREJECTED, "--key-file");
    assert_refused("/nonexistent/key", &wrapped, -EKEYREJECTED, "No such file");
    assert_refused(key_file, &(struct buffer){ 0 }, -EKEYREJECTED, "not encrypted");
    assert_refused("/dev/zero", &wrapped, -EKEYREJECTED, "larger");
    set_key(BYTES("\xef\xbb\xbf\r\n"));
    assert_refused(key_file, &wrapped, -EKEYREJECTED, "empty");
}

TEST(a_forged_wrapping_cannot_ask_for_unbounded_work)
{
    uint8_t bytes[WRAPPED_KEY_MAX_BYTES];
    struct buffer forged = { .data = bytes, .size = wrapped.size };

    for (size_t i = 0; i < 4; i++) {
        memcpy(bytes, wrapped.data, wrapped.size);
        bytes[i] = 19;
        assert_refused(key_file, &forged, i == 0 ? -EPROTONOSUPPORT : -EBADMSG, "key");
    }
    memcpy(bytes, wrapped.data, wrapped.size);
    forged.size--;
    assert_refused(key_file, &forged, -EBADMSG, "damaged");
}

TEST(a_new_key_file_opens_what_was_sealed_before)
{
    struct buffer rewrapped = { 0 }, file = sealed_by(encrypted);
    struct keyring *keys;

    set_key(BYTES("another\r\n"));
    assert_ok(keyring_rewrap(encrypted, key_file, &rewrapped, &err), &err);
    set_key(BYTES("another"));
    assert_ok(keyring_open(&system_os, &volume, key_file, &rewrapped, &keys, &err), &err);
    assert_int_equal(open_as(keys, ENVELOPE_HEAD, "name", &file), 0);
    keyring_free(keys);
    assert_int_equal(
        keyring_open(&system_os, &(struct id){ { 2 } }, key_file, &rewrapped, &keys, &err),
        -EKEYREJECTED);
    assert_int_equal(keyring_rewrap(plain, key_file, &rewrapped, &err), -EKEYREJECTED);
    buffer_free(&rewrapped);
    buffer_free(&file);
}

TEST(an_envelope_opens_only_as_what_it_was_sealed_as)
{
    struct keyring *other;

    assert_ok(keyring_create(&system_os, &(struct id){ { 2 } }, NULL, NULL, &other, &err), &err);
    for (int secret = 0; secret < 2; secret++) {
        const struct keyring *keys = secret ? encrypted : plain;
        struct buffer file = sealed_by(keys);
        struct cursor seen;
        struct id owner;

        assert_int_equal(open_as(keys, ENVELOPE_HEAD, "name", &file), 0);
        assert_int_equal(open_as(keys, ENVELOPE_HEAD, "other", &file), -EBADMSG);
        assert_int_equal(open_as(keys, ENVELOPE_CLAIM, "name", &file), -EBADMSG);
        assert_int_equal(open_as(other, ENVELOPE_HEAD, "name", &file), -EXDEV);
        assert_int_equal(open_as(secret ? plain : encrypted, ENVELOPE_HEAD, "name", &file),
                         -EBADMSG);
        assert_int_equal(memmem(file.data, file.size, body.data, body.size) == NULL, secret);
        assert_ok(envelope_peek(ENVELOPE_HEAD, &file, &owner, &seen, &err), &err);
        assert_true(id_equal(&owner, &volume));
        assert_int_equal(seen.left, preface.size);
        assert_memory_equal(seen.at, preface.data, preface.size);
        buffer_free(&file);
    }
    keyring_free(other);
}

TEST(damage_never_passes_for_another_volume_or_a_newer_format)
{
    struct buffer file = sealed_by(plain);

    for (size_t i = 0; i < file.size; i++) {
        struct buffer cut = { .data = file.data, .size = i };

        assert_int_equal(open_as(plain, ENVELOPE_HEAD, "name", &cut), -EBADMSG);
        file.data[i] ^= 2;
        assert_int_equal(open_as(plain, ENVELOPE_HEAD, "name", &file), -EBADMSG);
        file.data[i] ^= 2;
    }
    file.data[4] = ENVELOPE_VERSION_FEATURES + 1;
    mend_checksum(&file);
    assert_int_equal(open_as(plain, ENVELOPE_HEAD, "name", &file), -EPROTONOSUPPORT);
    buffer_free(&file);
}

TEST(no_byte_of_an_encrypted_envelope_can_be_forged)
{
    struct buffer file = sealed_by(encrypted), second = sealed_by(encrypted);

    assert_memory_not_equal(file.data, second.data, file.size);
    for (size_t i = 0; i < file.size - HASH128_BYTES; i++) {
        int rc;

        file.data[i] ^= 2;
        mend_checksum(&file);
        rc = open_as(encrypted, ENVELOPE_HEAD, "name", &file);
        assert_true(rc == -EBADMSG || rc == -EXDEV);
        file.data[i] ^= 2;
    }
    buffer_free(&file);
    buffer_free(&second);
}

static int set_up(void **state)
{
    (void)state;
    key_fd = mkstemp(key_file);
    set_key(BYTES("open sesame\n"));
    buffer_printf(&preface, "for all to see");
    buffer_printf(&body, "for the owner alone");
    assert_ok(keyring_create(&system_os, &volume, NULL, NULL, &plain, &err), &err);
    return keyring_create(&system_os, &volume, key_file, &wrapped, &encrypted, &err);
}

static int tear_down(void **state)
{
    (void)state;
    keyring_free(plain);
    keyring_free(encrypted);
    return unlink(key_file);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_passphrase_is_the_same_however_it_was_saved),
        cmocka_unit_test(a_binary_key_is_taken_whole),
        cmocka_unit_test(a_wrong_missing_empty_or_needless_key_is_named),
        cmocka_unit_test(a_forged_wrapping_cannot_ask_for_unbounded_work),
        cmocka_unit_test(a_new_key_file_opens_what_was_sealed_before),
        cmocka_unit_test(an_envelope_opens_only_as_what_it_was_sealed_as),
        cmocka_unit_test(damage_never_passes_for_another_volume_or_a_newer_format),
        cmocka_unit_test(no_byte_of_an_encrypted_envelope_can_be_forged),
    };

    return cmocka_run_group_tests(tests, set_up, tear_down);
}

/* A listing that is taken for whole can lead to deletions, so every way of being cut counts. */
#include "backend/transport/s3_page.h"
#include "tests/support/unit.h"

#define PAGE(inside) "<ListBucketResult xmlns=\"x\">" inside "</ListBucketResult>"
#define LAST "<IsTruncated>false</IsTruncated>"
#define KEY(key) "<Contents><Key>" key "</Key><Size>7</Size><Owner><ID>1</ID></Owner></Contents>"

static struct buffer seen;

static void note(void *context, const char *name, uint64_t size, bool is_directory)
{
    (void)context;
    buffer_printf(&seen, "%s%s:%ju ", name, is_directory ? "/" : "", size);
}

static void forget(void)
{
    seen.size = 0;
    buffer_printf(&seen, "%s", "");
}

static bool index_is_whole(const char *text, size_t length)
{
    struct autoindex_reader reader = { .on_entry = note };

    forget();
    for (size_t i = 0; i < length; i++)
        autoindex_feed(&reader, (const uint8_t *)text + i, 1);
    autoindex_reader_free(&reader);
    return reader.state == AUTOINDEX_WHOLE;
}

static bool page_is_whole(const char *text, size_t length)
{
    struct s3_page *page = s3_page_new("p/", note, NULL);
    struct s3_page_end end;
    bool whole;

    forget();
    for (size_t i = 0; i < length; i++)
        s3_page_feed(page, (const uint8_t *)text + i, 1);
    whole = s3_page_finish(page, &end);
    if (whole)
        buffer_printf(&seen, "keys=%d next=%s", end.has_keys, end.next_token ? end.next_token : "");
    s3_page_free(page);
    return whole;
}

static void assert_whole_only_at_the_end(bool (*is_whole)(const char *, size_t), const char *text,
                                         const char *expected)
{
    for (size_t length = 0; length < strlen(text); length++)
        assert_false(is_whole(text, length));
    assert_true(is_whole(text, strlen(text)));
    assert_string_equal(seen.data, expected);
}

TEST(an_index_reads_back)
{
    struct buffer text = { 0 };

    autoindex_begin(&text);
    autoindex_add(&text, true, "a\"}]\\\n", &(struct stat){ .st_mode = S_IFREG, .st_size = 5 });
    autoindex_add(&text, false, "latin-\xe9", &(struct stat){ .st_mode = S_IFREG });
    autoindex_add(&text, false, "d", &(struct stat){ .st_mode = S_IFDIR, .st_size = 4096 });
    autoindex_end(&text);
    assert_whole_only_at_the_end(index_is_whole, (char *)text.data, "a\"}]\\\n:5 latin-?:0 d/:0 ");
    assert_whole_only_at_the_end(index_is_whole, "[\r\n\r\n]", "");
    buffer_free(&text);
}

TEST(what_is_no_index_is_refused)
{
    static const char *const texts[] = {
        "<html>",
        "{}",
        "[{}]",
        "[1]",
        "[][]",
        "[,]",
        "[{\"name\":\"a\",\"type\":\"file\"}]",
        "[{\"name\":\"a\",\"type\":\"file\",\"size\":-1}]",
        "[{\"name\":\"../a\",\"type\":\"file\",\"size\":1}]",
        "[{\"name\":\"a\\u0000\",\"type\":\"file\",\"size\":1}]",
        "[{\"name\":\"a\",\"type\":\"directory\"},]",
    };

    for (size_t i = 0; i < ARRAY_COUNT(texts); i++)
        if (index_is_whole(texts[i], strlen(texts[i])))
            fail_msg("took %s", texts[i]);
}

TEST(a_page_gives_entries_and_hides_the_marker)
{
    assert_whole_only_at_the_end(page_is_whole, PAGE(LAST), "keys=0 next=");
    assert_whole_only_at_the_end(page_is_whole, PAGE(KEY("p/") LAST), "keys=1 next=");
    assert_whole_only_at_the_end(
        page_is_whole,
        PAGE("<Prefix>p/</Prefix><IsTruncated>true</IsTruncated>" KEY(
            "p/a&amp;b") "<CommonPrefixes><Prefix>p/d/</Prefix></CommonPrefixes>"
                         "<NextContinuationToken>t/1=</NextContinuationToken>"),
        "a&b:7 d/:0 keys=1 next=t/1=");
}

TEST(what_is_no_page_is_refused)
{
    static const char *const texts[] = {
        "<html>" LAST "</html>",
        "<!DOCTYPE a [<!ENTITY b \"c\">]>" PAGE(LAST),
        PAGE(KEY("p/a")),
        PAGE("<IsTruncated>true</IsTruncated>"),
        PAGE(KEY("q/a") LAST),
        PAGE(KEY("p/a/b") LAST),
        PAGE("<Contents><Key>p/a</Key></Contents>" LAST),
    };

    for (size_t i = 0; i < ARRAY_COUNT(texts); i++)
        if (page_is_whole(texts[i], strlen(texts[i])))
            fail_msg("took %s", texts[i]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_index_reads_back),
        cmocka_unit_test(what_is_no_index_is_refused),
        cmocka_unit_test(a_page_gives_entries_and_hides_the_marker),
        cmocka_unit_test(what_is_no_page_is_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

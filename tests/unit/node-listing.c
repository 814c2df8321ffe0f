/* A listing that is taken for whole can lead to deletions, so every way of being cut counts. */
#include "backend/transport/propfind.h"
#include "backend/transport/s3_page.h"
#include "tests/support/unit.h"

#define PAGE(inside) "<ListBucketResult xmlns=\"x\">" inside "</ListBucketResult>"
#define LAST "<IsTruncated>false</IsTruncated>"
#define KEY(key) "<Contents><Key>" key "</Key><Size>7</Size><Owner><ID>1</ID></Owner></Contents>"

#define MULTISTATUS(inside) "<D:multistatus xmlns:D='DAV:'>" inside "</D:multistatus>"
#define RESPONSE(href, inside) "<D:response><D:href>" href "</D:href>" inside "</D:response>"
#define PROPERTIES(inside) "<D:propstat><D:prop>" inside "</D:prop></D:propstat>"
#define LENGTH(bytes) PROPERTIES("<D:getcontentlength>" bytes "</D:getcontentlength>")
#define COLLECTION PROPERTIES("<D:resourcetype><D:collection/></D:resourcetype>")
#define STATUS(code) "<D:status>HTTP/1.1 " code " Words</D:status>"
#define ITSELF RESPONSE("/a%20b/", COLLECTION)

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

static void note_property(void *context, const struct propfind_entry *entry)
{
    note(context, entry->name, entry->size, entry->is_directory);
}

static int read_propfind(const char *text, size_t length, size_t step)
{
    struct propfind *propfind = propfind_new("http://host/a%20b/", note_property, NULL);
    int rc;

    forget();
    for (size_t i = 0; i < length; i += step)
        propfind_feed(propfind, (const uint8_t *)text + i, MIN(step, length - i));
    rc = propfind_finish(propfind);
    propfind_free(propfind);
    return rc;
}

static bool propfind_is_whole(const char *text, size_t length)
{
    return read_propfind(text, length, 1) == 0;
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

TEST(propfind_gives_entries_however_they_are_spelt)
{
    static const char file[] = MULTISTATUS(RESPONSE("/a%20b/", LENGTH("1")));

    assert_whole_only_at_the_end(propfind_is_whole, MULTISTATUS(ITSELF), "");
    assert_whole_only_at_the_end(
        propfind_is_whole,
        MULTISTATUS(RESPONSE("\n https://other:1/a b//x%26&amp;%c3%A9\n", LENGTH(" 7 "))
                        RESPONSE("/a%20b/d", COLLECTION LENGTH("")) RESPONSE("/%61 b", COLLECTION)
                            RESPONSE("/a%20b/gone", STATUS("404"))),
        "x&&\xc3\xa9:7 d/:0 ");
    assert_whole_only_at_the_end(
        propfind_is_whole,
        "<multistatus xmlns='DAV:' xmlns:D='DAV:'>" ITSELF "<response><href>/a b/f</href><propstat>"
        "<prop><getcontentlength>1</getcontentlength><resourcetype><collection xmlns='x:'/>"
        "</resourcetype></prop></propstat></response></multistatus>",
        "f:1 ");
    assert_int_equal(read_propfind(file, strlen(file), 1), -ENOENT);
}

TEST(what_is_no_answer_to_propfind_is_refused)
{
    static const char *const texts[] = {
        "<html/>",
        "<multistatus xmlns:D='DAV:'>" ITSELF "</multistatus>",
        "<!DOCTYPE a [<!ENTITY b \"c\">]>" MULTISTATUS(ITSELF),
        MULTISTATUS(""),
        MULTISTATUS(ITSELF) "Internal Server Error",
        MULTISTATUS(RESPONSE("/a%20b/f", LENGTH("1"))),
        MULTISTATUS(ITSELF RESPONSE("/a%20b/", STATUS("507"))),
        MULTISTATUS(ITSELF RESPONSE("/a%20b/f", STATUS("403"))),
        MULTISTATUS(ITSELF RESPONSE("/a%20b/f", LENGTH(""))),
        MULTISTATUS(ITSELF RESPONSE("/a%20b/f", LENGTH("-1"))),
        MULTISTATUS(ITSELF RESPONSE("/a%20b/f", LENGTH("9223372036854775808"))),
        MULTISTATUS(ITSELF RESPONSE("/a%20bc", LENGTH("1"))),
        MULTISTATUS(ITSELF RESPONSE("/other/f", LENGTH("1"))),
        MULTISTATUS(ITSELF RESPONSE("/a%20b/d/f", LENGTH("1"))),
        MULTISTATUS(ITSELF RESPONSE("/a%20b/d%2Ff", LENGTH("1"))),
        MULTISTATUS(ITSELF RESPONSE("/a%20b/f%00", LENGTH("1"))),
        MULTISTATUS(ITSELF "<D:response>" LENGTH("1") "</D:response>"),
    };

    for (size_t i = 0; i < ARRAY_COUNT(texts); i++)
        if (read_propfind(texts[i], strlen(texts[i]), 1) != -EPROTO)
            fail_msg("took %s", texts[i]);
}

/* Each of 50,000 pieces is `before`, its number and `after`. */
static int read_long_propfind(const char *head, const char *before, const char *after,
                              const char *tail)
{
    struct buffer text = { 0 };
    int rc;

    buffer_printf(&text, "<D:multistatus xmlns:D='DAV:'>%s%s", ITSELF, head);
    for (int i = 0; i < 50000; i++)
        buffer_printf(&text, "%s%064d%s", before, i, after);
    buffer_printf(&text, "%s</D:multistatus>", tail);
    rc = read_propfind((char *)text.data, text.size, 16 * KIB);
    buffer_free(&text);
    return rc;
}

TEST(a_listing_may_be_long_but_may_not_take_memory)
{
    assert_int_equal(read_long_propfind("", "<D:response xmlns:l='DAV:'><D:href>/a b/",
                                        "</D:href>" LENGTH("1") "</D:response>", ""),
                     0);
    assert_int_equal(read_long_propfind("", "<name", "/>", ""), -EPROTO);
    assert_int_equal(read_long_propfind("<!--", "", "", "-->"), -EPROTO);
    assert_int_equal(read_long_propfind("<text>", "", "", "</text>"), -EPROTO);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_index_reads_back),
        cmocka_unit_test(what_is_no_index_is_refused),
        cmocka_unit_test(a_page_gives_entries_and_hides_the_marker),
        cmocka_unit_test(what_is_no_page_is_refused),
        cmocka_unit_test(propfind_gives_entries_however_they_are_spelt),
        cmocka_unit_test(what_is_no_answer_to_propfind_is_refused),
        cmocka_unit_test(a_listing_may_be_long_but_may_not_take_memory),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

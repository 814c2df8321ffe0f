#include <unistd.h>

#include "backend/address.h"
#include "tests/support/unit.h"
#include "util/mem.h"
#include "util/wire.h"

/* Frees the list. */
static void assert_list(struct address_list *list, const char *expected)
{
    struct buffer lines = { 0 };

    buffer_printf(&lines, "%s", "");
    for (size_t i = 0; i < list->count; i++) {
        char *line = address_format(&list->items[i], true);

        buffer_printf(&lines, "%s%s", i ? "|" : "", line);
        free(line);
    }
    assert_string_equal(lines.data, expected);
    buffer_free(&lines);
    address_list_free(list);
}

static void assert_bytes_give(const void *data, size_t bytes, const char *expected)
{
    struct address_list list = { 0 };
    struct error err;

    assert_ok(address_list_parse(&list, data, bytes, &err), &err);
    assert_list(&list, expected);
}

#define assert_gives(text, expected) assert_bytes_give(text, sizeof(text) - 1, expected)

static void assert_refused(const char *text, const char *part)
{
    struct address_list list = { 0 };
    struct error err = { 0 };

    if (address_list_parse(&list, text, strlen(text), &err) == 0 || !strstr(err.message, part) ||
        strstr(err.message, "SECRET"))
        fail_msg("'%s' gave '%s'", text, err.message);
    address_list_free(&list);
}

TEST(locations_have_one_spelling)
{
    assert_gives("HTTP://Host.Example:80/A//b/./c/../", "http://host.example/A/b");
    assert_gives("https://h:443/\nhttps://h:80", "https://h|https://h:80");
    assert_gives("http://[FD00::1]:7402/1/", "http://[fd00::1]:7402/1");
    assert_gives("\"http://h/a b/%41%c3%a9/\xc3\xa9\"", "http://h/a%20b/A%C3%A9/%C3%A9");
    assert_gives("S3://bucket/p/ endpoint=HTTPS://H/", "s3://bucket/p endpoint=https://h");
    assert_gives("/mnt//disk/./a/../b/\nfile:///c", "/mnt/disk/b|/c");
}

TEST(ranges_expand_as_in_a_shell)
{
    assert_gives("/d{08..10}", "/d08|/d09|/d10");
    assert_gives("/d{10..8}", "/d10|/d9|/d8");
    assert_gives("http://h{1..2}/{0..1}", "http://h1/0|http://h1/1|http://h2/0|http://h2/1");
    assert_gives("http://{a,b}/{1..2}", "http://a/1|http://a/2|http://b/1|http://b/2");
    assert_gives("/d{,-old,1..2}/x", "/d/x|/d-old/x|/d1..2/x");
    assert_refused("/{a}", "a list like {a,b,c}");
    assert_refused("/{a,b", "a list like {a,b,c}");
    assert_refused("/{a,{b,c}}", "cannot nest");
    assert_refused("/{a,a}", "listed twice");
    assert_gives("/{0..1} Domain=a size=1k", "/0 domain=a size=1024|/1 domain=a size=1024");
}

TEST(a_list_reads_the_same_however_it_was_saved)
{
    const char *clean = "/a|/\xc3\xa9 domain=x";

    assert_gives("# nodes\n\n  /a\t# first\n/\xc3\xa9 \t domain=x  ", clean);
    assert_gives("\xef\xbb\xbf/a\r\n\r\n/\xc3\xa9\xc2\xa0"
                 "domain=\"x\"\r\n\x1a",
                 clean);
    assert_gives("/a\r/\xe9 domain='x'\r", clean);
    assert_gives("\xff\xfe/\0a\0\n\0/\0\xe9\0", "/a|/\xc3\xa9");
    assert_gives("\xfe\xff\0/\0a\0\n\0/\0\xe9", "/a|/\xc3\xa9");
    assert_gives("/\0a\0\n\0/\0\xe9\0", "/a|/\xc3\xa9");
    assert_gives("\xff\xfe\0\0/\0\0\0a\0\0\0", "/a");
    assert_gives("", "");
}

TEST(a_bad_line_is_named_with_its_remedy)
{
    assert_refused("/a\r\n\r\nhost:7402/1", "line 3: 'host:7402/1' is not a node");
    assert_refused("/a\n/b\n/a/", "line 3: /a is listed twice");
    assert_refused("/a /b", "one node to a line");
    assert_refused("/a domian=x", "did you mean domain=");
    assert_refused("/a domain=x domain=y", "twice");
    assert_refused("/a domain= x", "needs a value");
    assert_refused("/a region=x", "does not apply");
    assert_refused("/a size=big", "not a size");
    assert_refused("domain=x", "must follow");
    assert_refused("\"/a", "not closed");
    assert_refused("/{a..c}", "{0..401}");
    assert_refused("http://h:99999/", "host and port");
    assert_refused("http://fd00::1/", "host and port");
    assert_refused("s3:///prefix", "s3://bucket/prefix");
}

TEST(a_secret_is_refused_and_not_repeated)
{
    assert_refused("http://user:SECRET@h/1", "token_file");
    assert_refused("http://h/1?key=SECRET", "token_file");
    assert_refused("http://h/1 token=SECRET", "token_file");
    assert_refused("s3://key:SECRET@bucket", "credentials");
    assert_refused("s3://b endpoint=https://key:SECRET@h", "password");
    assert_refused("ftp://user:SECRET@h/1", "not a node");
}

TEST(the_limit_is_exact_and_checked_before_expanding)
{
    char *full = xasprintf("/{1..%d}", ADDRESSES_MAX), *over = xasprintf("%s\n/x", full);
    struct address_list list = { 0 };

    assert_int_equal(address_list_parse(&list, full, strlen(full), NULL), 0);
    assert_int_equal(list.count, ADDRESSES_MAX);
    address_list_free(&list);
    assert_refused(over, "line 2: too many nodes");
    assert_refused("/{0..99999999999}", "too many nodes");
    assert_refused("/{0..99999999999999999999999999}", "too many nodes");
    assert_refused("/{0..999}/{0..999}/{0..999}/{0..999}/{0..999}/{0..999}/{0..999}", "too many");
    free(over);
    over = xasprintf("/%0*d", ADDRESS_VALUE_MAX, 0);
    assert_refused(over, "at most 1024 bytes");
    free(full);
    free(over);
}

TEST(a_tag_on_a_command_line_is_for_the_nodes_since_the_last_tag)
{
    const char *words[] = { "/a", "b c", "domain=x", "size=1", "/d", "domain=y", "/e domain=z" };
    struct address_list list = { 0 };
    struct error err;

    assert_int_equal(chdir("/"), 0);
    assert_ok(address_list_load(&list, NULL, words, ARRAY_COUNT(words), &err), &err);
    assert_int_equal(address_list_load(&list, NULL, (const char *[]){ "/f", "/a" }, 2, &err),
                     -EINVAL);
    assert_list(&list, "/a domain=x size=1|\"/b c\" domain=x size=1|/d domain=y|/e domain=z");
}

TEST(a_file_without_nodes_is_refused)
{
    struct address_list list = { 0 };
    struct error err;

    assert_int_equal(address_list_load(&list, "/dev/null", NULL, 0, &err), -EINVAL);
    assert_non_null(strstr(err.message, "names no nodes"));
}

static void assert_text(char *text, const char *expected)
{
    assert_string_equal(text, expected);
    free(text);
}

TEST(files_are_left_out_of_a_line_on_request)
{
    struct address address;

    assert_int_equal(address_parse("https://h/1 token-file=/t ca_file=/c domain=d", &address, NULL),
                     0);
    assert_text(address_format(&address, false), "https://h/1 domain=d");
    assert_text(address_format(&address, true), "https://h/1 domain=d token_file=/t ca_file=/c");
    address_free(&address);
}

static char *domain_of(const char *line)
{
    struct address address;
    char *domain;

    assert_int_equal(address_parse(line, &address, NULL), 0);
    domain = address_domain(&address);
    address_free(&address);
    return domain;
}

TEST(the_domain_is_the_tag_the_host_or_the_device)
{
    char *proc = domain_of("/proc"), *root = domain_of("/");

    assert_text(domain_of("http://h:1/2 domain=rack"), "rack");
    assert_text(domain_of("http://H:1/2"), "h");
    assert_text(domain_of("http://[::1]:1/2"), "[::1]");
    assert_text(domain_of("s3://bucket/p endpoint=http://store:9000"), "store");
    assert_text(domain_of("/proc/not/made/yet"), proc);
    assert_string_not_equal(proc, root);
    free(proc);
    free(root);
}

TEST(buckets_are_in_the_domain_of_a_server_that_the_environment_or_a_profile_names)
{
    static const char config[] = "[profile far]\naws_access_key_id = a\naws_secret_access_key = b\n"
                                 "endpoint_url = https://Far:9000/\n";
    char path[] = "/tmp/liquidfs-config.XXXXXX";
    int fd = mkstemp(path);

    assert_int_equal(write(fd, config, strlen(config)), strlen(config));
    close(fd);
    setenv("AWS_CONFIG_FILE", path, true);
    setenv("AWS_SHARED_CREDENTIALS_FILE", "/dev/null", true);
    setenv("AWS_ACCESS_KEY_ID", "a", true);
    setenv("AWS_SECRET_ACCESS_KEY", "b", true);
    unsetenv("AWS_PROFILE");
    unsetenv("AWS_ENDPOINT_URL_S3");
    unsetenv("AWS_ENDPOINT_URL");
    assert_text(domain_of("s3://one/p"), "one");
    setenv("AWS_ENDPOINT_URL", "http://store:9000", true);
    assert_text(domain_of("s3://one/p"), "store");
    assert_text(domain_of("s3://two/p"), "store");
    assert_text(domain_of("s3://two/p profile=far"), "far");
    assert_text(domain_of("s3://two/p endpoint=http://own"), "own");
    unlink(path);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(locations_have_one_spelling),
        cmocka_unit_test(ranges_expand_as_in_a_shell),
        cmocka_unit_test(a_list_reads_the_same_however_it_was_saved),
        cmocka_unit_test(a_bad_line_is_named_with_its_remedy),
        cmocka_unit_test(a_secret_is_refused_and_not_repeated),
        cmocka_unit_test(the_limit_is_exact_and_checked_before_expanding),
        cmocka_unit_test(a_tag_on_a_command_line_is_for_the_nodes_since_the_last_tag),
        cmocka_unit_test(a_file_without_nodes_is_refused),
        cmocka_unit_test(files_are_left_out_of_a_line_on_request),
        cmocka_unit_test(the_domain_is_the_tag_the_host_or_the_device),
        cmocka_unit_test(
            buckets_are_in_the_domain_of_a_server_that_the_environment_or_a_profile_names),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}

/* One node's line: its words, its tags and its failure domain. */
#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "backend/address.h"
#include "backend/transport/aws.h"
#include "util/mem.h"
#include "util/text.h"
#include "util/units.h"
#include "util/wire.h"

#define TAG_NAME_MAX 32
#define KIND(kind) (1U << (kind))
#define REMOTE (KIND(ADDRESS_HTTP) | KIND(ADDRESS_S3))
#define ANY (REMOTE | KIND(ADDRESS_DIRECTORY))

static const struct tag {
    const char *name;
    enum {
        TAG_TEXT,
        TAG_WORD,
        TAG_SIZE,
        TAG_SYNCS,
        TAG_FILE,
        TAG_URL
    } type;
    unsigned kinds;
    size_t offset;
} tags[] = {
    { "domain", TAG_TEXT, ANY, offsetof(struct address, domain) },
    { "size", TAG_SIZE, ANY, 0 },
    { "syncs", TAG_SYNCS, ANY, 0 },
    { "token_file", TAG_FILE, KIND(ADDRESS_HTTP), offsetof(struct address, token_file) },
    { "ca_file", TAG_FILE, REMOTE, offsetof(struct address, ca_file) },
    { "endpoint", TAG_URL, KIND(ADDRESS_S3), offsetof(struct address, endpoint) },
    { "region", TAG_WORD, KIND(ADDRESS_S3), offsetof(struct address, region) },
    { "profile", TAG_TEXT, KIND(ADDRESS_S3), offsetof(struct address, profile) },
};

static bool holds_text(const struct tag *tag)
{
    return tag->type != TAG_SIZE && tag->type != TAG_SYNCS;
}

static char **field(const struct address *address, const struct tag *tag)
{
    return (char **)((char *)address + tag->offset);
}

/* The length of the blank at `text`: also a no-break or zero-width space, or a byte-order mark. */
static size_t blank_length(const char *text, const char *end)
{
    static const char *const blanks[] = {
        " ",    "\t",       "\r",           "\n",           "\f",           "\v",
        "\x1a", "\xc2\xa0", "\xe2\x80\x8b", "\xe2\x80\xaf", "\xe3\x80\x80", "\xef\xbb\xbf"
    };

    for (size_t i = 0; i < ARRAY_COUNT(blanks) && (*text <= ' ' || *text > '~'); i++) {
        size_t length = strlen(blanks[i]);

        if (length <= (size_t)(end - text) && memcmp(text, blanks[i], length) == 0)
            return length;
    }
    return 0;
}

/* Copies the word at `at` and returns what follows it, or NULL if a quote stays open. */
static const char *copy_word(const char *at, const char *end, char **out)
{
    const char *start = at;
    char quote = 0;

    for (; at < end && (quote || !blank_length(at, end)); at++) {
        if (!quote && (*at == '"' || (*at == '\'' && (at == start || at[-1] == '='))))
            quote = *at;
        else if (*at == quote)
            quote = 0;
        else if (quote == '"' && *at == '\\' && at + 1 < end)
            *(*out)++ = *++at;
        else
            *(*out)++ = *at;
    }
    *(*out)++ = '\0';
    return quote ? NULL : at;
}

int address_split(const char *line, size_t length, struct address_words *out, struct error *err)
{
    const char *at = line, *end = line + length;
    char *text = out->text;

    out->count = 0;
    if (length > ADDRESS_LINE_MAX || memchr(line, '\0', length))
        return error_set(err, -EINVAL, "this is not a line of text of at most %d bytes",
                         ADDRESS_LINE_MAX);
    while (at < end && *at != '#') {
        size_t blank = blank_length(at, end);

        if (blank > 0) {
            at += blank;
            continue;
        }
        if (out->count == ADDRESS_WORDS_MAX)
            return error_set(err, -EINVAL, "too many words; give one node and its tags");
        out->items[out->count++] = text;
        at = copy_word(at, end, &text);
        if (!at)
            return error_set(err, -EINVAL, "a quotation mark is not closed");
    }
    return 0;
}

bool address_is_tag(const char *word)
{
    size_t length = 0;

    while (isalpha((uint8_t)word[length]) || word[length] == '_' || word[length] == '-')
        length++;
    return length > 0 && length < TAG_NAME_MAX && word[length] == '=';
}

/* A message never has the value of an unknown tag: that may be a secret. */
static const struct tag *find_tag(const char *word, struct error *err)
{
    const char *names[ARRAY_COUNT(tags)], *meant;
    char name[TAG_NAME_MAX] = "";

    for (size_t i = 0; word[i] != '='; i++)
        name[i] = (char)(word[i] == '-' ? '_' : tolower((uint8_t)word[i]));
    for (size_t i = 0; i < ARRAY_COUNT(tags); i++) {
        if (strcmp(name, tags[i].name) == 0)
            return &tags[i];
        names[i] = tags[i].name;
    }
    meant =
        strcmp(name, "token") == 0 ? "token_file" : text_closest(name, names, ARRAY_COUNT(tags));
    if (meant)
        error_format(err, -EINVAL, "unknown tag %s=; did you mean %s=?", name, meant);
    else
        error_format(err, -EINVAL, "unknown tag %s=; liquidfs-nodes(7) lists the tags", name);
    return NULL;
}

static int set_text(const struct tag *tag, const char *value, char **out, struct error *err)
{
    for (const uint8_t *at = (const uint8_t *)value; *at; at++)
        if (*at < ' ' || (tag->type == TAG_WORD && !isalnum(*at) && !strchr("-_.", *at)))
            return error_set(err, -EINVAL, "%s= has a character that it cannot hold", tag->name);
    if (tag->type == TAG_FILE)
        return location_of_path(value, out, err);
    if (tag->type == TAG_URL)
        return location_of_url(value, out, err);
    *out = xstrdup(value);
    return 0;
}

static int set_size(struct address *address, const char *value, struct error *err)
{
    int rc = units_parse_size(value, &address->size_bytes, err);

    if (rc == 0 && address->size_bytes == 0)
        return error_set(err, -EINVAL, "size= must be more than 0");
    return rc;
}

static int set_syncs(struct address *address, const char *value, struct error *err)
{
    if (strcasecmp(value, "yes") != 0 && strcasecmp(value, "no") != 0)
        return error_set(err, -EINVAL, "syncs= must be yes or no");
    address->syncs = strcasecmp(value, "yes") == 0 ? SYNCS_YES : SYNCS_NO;
    return 0;
}

static bool is_given(const struct address *address, const struct tag *tag)
{
    if (holds_text(tag))
        return *field(address, tag) != NULL;
    return tag->type == TAG_SIZE ? address->size_bytes > 0 : address->syncs != SYNCS_AS_SHOWN;
}

int address_tag(struct address *address, const char *word, struct error *err)
{
    const struct tag *tag;
    const char *value;
    int rc;

    if (!address_is_tag(word))
        return error_set(err, -EINVAL,
                         "only tags like domain=NAME may follow a node; give one "
                         "node to a line, and put a path that has blanks in double quotes");
    tag = find_tag(word, err);
    if (!tag)
        return -EINVAL;
    value = strchr(word, '=') + 1;
    if (!(tag->kinds & KIND(address->kind)))
        return error_set(err, -EINVAL, "%s= does not apply to %s", tag->name, address->location);
    if (!value[0])
        return error_set(err, -EINVAL, "%s= needs a value, with no blank before it", tag->name);
    if (is_given(address, tag))
        return error_set(err, -EINVAL, "%s= is given twice", tag->name);
    if (holds_text(tag)) {
        rc = set_text(tag, value, field(address, tag), err);
        return rc < 0 ? rc : location_check_length(field(address, tag), err);
    }
    return tag->type == TAG_SIZE ? set_size(address, value, err) : set_syncs(address, value, err);
}

int address_parse(const char *line, struct address *out, struct error *err)
{
    struct address_words words = { 0 };
    int rc = address_split(line, strlen(line), &words, err);

    *out = (struct address){ 0 };
    if (rc == 0)
        rc = location_parse(words.count > 0 ? words.items[0] : "", false, &out->kind,
                            &out->location, err);
    for (size_t i = 1; rc == 0 && i < words.count; i++)
        rc = address_tag(out, words.items[i], err);
    if (rc < 0)
        address_free(out);
    return rc;
}

static void put_word(struct buffer *line, const char *word)
{
    const char *end = word + strlen(word);
    bool plain = !strpbrk(word, "\"'");

    for (const char *at = word; at < end; at++)
        plain = plain && !blank_length(at, end);
    if (plain) {
        buffer_printf(line, "%s", word);
        return;
    }
    buffer_put_u8(line, '"');
    for (; *word; word++)
        buffer_printf(line, "%s%c", *word == '"' || *word == '\\' ? "\\" : "", *word);
    buffer_printf(line, "\"");
}

char *address_format(const struct address *address, bool with_files)
{
    struct buffer line = { 0 };

    put_word(&line, address->location);
    for (const struct tag *tag = tags; tag < tags + ARRAY_COUNT(tags); tag++) {
        if (!is_given(address, tag) || (tag->type == TAG_FILE && !with_files))
            continue;
        buffer_printf(&line, " %s=", tag->name);
        if (holds_text(tag))
            put_word(&line, *field(address, tag));
        else if (tag->type == TAG_SIZE)
            buffer_printf(&line, "%" PRIu64, address->size_bytes);
        else
            buffer_printf(&line, "%s", address->syncs == SYNCS_YES ? "yes" : "no");
    }
    return (char *)line.data;
}

static char *host_of(const char *url)
{
    const char *host = url + strcspn(url, ":") + strlen("://");
    size_t length = host[0] == '[' ? strcspn(host, "]") + 1 : strcspn(host, ":/");

    return xasprintf("%.*s", (int)length, host);
}

/* The kernel's name for the device, and for a partition that of its disk. */
static char *device_name(dev_t device)
{
    char path[80], *found, *name;

    snprintf(path, sizeof(path), "/sys/dev/block/%u:%u/partition", major(device), minor(device));
    snprintf(path, sizeof(path), "/sys/dev/block/%u:%u%s", major(device), minor(device),
             access(path, F_OK) == 0 ? "/.." : "");
    found = realpath(path, NULL);
    if (!found)
        return xasprintf("device-%u:%u", major(device), minor(device));
    name = xstrdup(strrchr(found, '/') + 1);
    free(found);
    return name;
}

/* A directory that does not exist yet will be on the device of what is above it. */
static char *device_of(const char *location)
{
    char *path = xstrdup(location), *slash;
    struct stat status = { 0 };

    while (stat(path[0] ? path : "/", &status) < 0 && (slash = strrchr(path, '/')))
        *slash = '\0';
    free(path);
    return device_name(status.st_dev);
}

/* The server may be named by the environment or a profile. Amazon's buckets each stand alone. */
static char *host_of_bucket(const struct address *address)
{
    struct aws_settings settings;
    char *url = NULL, *host;

    if (aws_load(address->profile, &settings, NULL) == 0 && settings.endpoint)
        location_of_url(settings.endpoint, &url, NULL);
    host = host_of(url ? url : address->location);
    aws_settings_free(&settings);
    free(url);
    return host;
}

char *address_domain(const struct address *address)
{
    if (address->domain)
        return xstrdup(address->domain);
    if (address->kind == ADDRESS_DIRECTORY)
        return device_of(address->location);
    if (address->kind == ADDRESS_S3 && !address->endpoint)
        return host_of_bucket(address);
    return host_of(address->endpoint ? address->endpoint : address->location);
}

static bool tag_agrees(const char *value, const char *named)
{
    return !named || (value && strcmp(value, named) == 0);
}

bool address_answers_to(const struct address *address, const struct address *name)
{
    return strcmp(address->location, name->location) == 0 &&
           tag_agrees(address->endpoint, name->endpoint) &&
           tag_agrees(address->profile, name->profile);
}

bool address_same_place(const struct address *a, const struct address *b)
{
    return address_answers_to(a, b) && address_answers_to(b, a);
}

void address_free(struct address *address)
{
    free(address->location);
    for (const struct tag *tag = tags; tag < tags + ARRAY_COUNT(tags); tag++)
        if (holds_text(tag))
            free(*field(address, tag));
    *address = (struct address){ 0 };
}

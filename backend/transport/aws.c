#include "backend/transport/aws.h"

#include <ctype.h>
#include <pwd.h>
#include <unistd.h>

#include "util/file.h"
#include "util/mem.h"

#define FILE_MAX_BYTES MIB

static const struct setting {
    const char *key, *variables[2];
    bool is_credential;
    size_t offset;
} known[] = {
    { "aws_access_key_id", { "AWS_ACCESS_KEY_ID" }, true, offsetof(struct aws_settings, key_id) },
    { "aws_secret_access_key",
      { "AWS_SECRET_ACCESS_KEY" },
      true,
      offsetof(struct aws_settings, secret) },
    { "aws_session_token",
      { "AWS_SESSION_TOKEN" },
      true,
      offsetof(struct aws_settings, session_token) },
    { "region",
      { "AWS_REGION", "AWS_DEFAULT_REGION" },
      false,
      offsetof(struct aws_settings, region) },
    { "endpoint_url",
      { "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL" },
      false,
      offsetof(struct aws_settings, endpoint) },
    { "services", { NULL }, false, offsetof(struct aws_settings, services) },
};

static char **field(struct aws_settings *settings, const struct setting *setting)
{
    return (char **)((char *)settings + setting->offset);
}

static const char *variable(const char *name)
{
    const char *value = name ? getenv(name) : NULL;

    return value && value[0] ? value : NULL;
}

static void offer(struct aws_settings *out, const struct setting *setting, const char *value)
{
    if (value && value[0] && !*field(out, setting))
        *field(out, setting) = xstrdup(value);
}

static void read_environment(struct aws_settings *out, bool credentials)
{
    for (size_t i = 0; i < ARRAY_COUNT(known); i++)
        for (size_t j = 0; known[i].is_credential == credentials && j < 2; j++)
            offer(out, &known[i], variable(known[i].variables[j]));
}

static char *trim(char *text)
{
    size_t length;

    while (isspace((uint8_t)*text))
        text++;
    for (length = strlen(text); length > 0 && isspace((uint8_t)text[length - 1]);)
        text[--length] = '\0';
    return text;
}

/* "[kind name]", or for a profile also "[name]". */
static bool names_section(char *heading, const char *kind, const char *name)
{
    size_t length = strlen(kind);

    heading[strcspn(heading, "]")] = '\0';
    heading = trim(heading);
    if (strncmp(heading, kind, length) == 0 && isblank((uint8_t)heading[length]))
        return strcmp(trim(heading + length), name) == 0;
    return strcmp(kind, "profile") == 0 && strcmp(heading, name) == 0;
}

/* Keys are taken together or not at all, so that those of two sources never mix. A name without a
 * value, as in "s3 =", owns the lines that are indented below it; only those of S3 count. Returns
 * whether the section exists. */
static bool read_section(const char *text, const char *kind, const char *name,
                         struct aws_settings *out)
{
    char *copy = xstrdup(text + (strncmp(text, "\xef\xbb\xbf", 3) == 0 ? 3 : 0)), *rest = copy;
    bool inside = false, found = false, has_keys = out->key_id || out->secret;
    size_t skip_beyond = SIZE_MAX; /* the indentation of another service's name */

    for (char *line; (line = strsep(&rest, "\r\n"));) {
        size_t indentation = strspn(line, " \t");
        char *value = trim(line);

        if (value[0] == '[') {
            inside = names_section(value + 1, kind, name);
            found |= inside;
            skip_beyond = SIZE_MAX;
        } else if (inside && isalpha((uint8_t)value[0]) && strchr(value, '=') &&
                   indentation <= skip_beyond) {
            const char *key = trim(strsep(&value, "="));

            value = trim(value);
            skip_beyond = value[0] || strcasecmp(key, "s3") == 0 ? SIZE_MAX : indentation;
            for (size_t i = 0; i < ARRAY_COUNT(known); i++)
                if (strcasecmp(key, known[i].key) == 0 && !(known[i].is_credential && has_keys))
                    offer(out, &known[i], value);
        }
    }
    free(copy);
    return found;
}

void aws_read_profile(const char *text, const char *profile, struct aws_settings *out)
{
    read_section(text, "profile", profile, out);
}

bool aws_read_services(const char *text, struct aws_settings *out)
{
    struct aws_settings section = { 0 };
    bool found = read_section(text, "services", out->services, &section);

    if (section.endpoint) {
        free(out->endpoint);
        out->endpoint = xstrdup(section.endpoint);
    }
    aws_settings_free(&section);
    return found;
}

/* A service that the system starts has no HOME. */
static char *path_in_home(const char *name)
{
    struct passwd entry, *found = NULL;
    const char *home = variable("HOME");
    char strings[4 * KIB];

    if (!home && getpwuid_r(geteuid(), &entry, strings, sizeof(strings), &found) == 0 && found)
        home = found->pw_dir;
    return xasprintf("%s/.aws/%s", home ? home : "", name);
}

static int read_file(const char *override, const char *name, const char *profile,
                     struct buffer *text, struct aws_settings *out, struct error *err)
{
    const char *given = variable(override);
    char *path = given ? xstrdup(given) : path_in_home(name);
    int rc;

    text->size = 0;
    rc = file_read(path, FILE_MAX_BYTES, text, err);
    buffer_put_u8(text, 0);
    if (rc == 0)
        aws_read_profile((const char *)text->data, profile, out);
    free(path);
    return rc == -ENOENT || rc == -ENOTDIR || (rc == -EACCES && out->secret) ? 0 : rc;
}

/* They go into headers, and a message must not quote them. */
static int check(struct aws_settings *settings, const char *profile, struct error *err)
{
    if (!settings->key_id || !settings->secret)
        return error_set(err, -EACCES,
                         "no S3 keys for the profile '%s'; put aws_access_key_id "
                         "and aws_secret_access_key under [%s] in ~/.aws/credentials",
                         profile, profile);
    for (size_t i = 0; i < ARRAY_COUNT(known); i++)
        for (const char *at = *field(settings, &known[i]); at && *at; at++)
            if (known[i].variables[0] && (*at <= ' ' || *at > '~'))
                return error_set(err, -EINVAL, "%s (or %s) holds a blank or a stray character",
                                 known[i].key, known[i].variables[0]);
    return 0;
}

int aws_load(const char *profile, struct aws_settings *out, struct error *err)
{
    struct buffer text = { 0 };
    bool has_endpoint;
    int rc;

    *out = (struct aws_settings){ 0 };
    if (!profile) {
        if (variable("AWS_ACCESS_KEY_ID") && variable("AWS_SECRET_ACCESS_KEY"))
            read_environment(out, true);
        read_environment(out, false);
        profile = variable("AWS_PROFILE");
    }
    profile = profile ? profile : "default";
    has_endpoint = out->endpoint != NULL;
    rc = read_file("AWS_SHARED_CREDENTIALS_FILE", "credentials", profile, &text, out, err);
    if (rc == 0)
        rc = read_file("AWS_CONFIG_FILE", "config", profile, &text, out, err);
    if (rc == 0 && out->services && !has_endpoint &&
        !aws_read_services((const char *)text.data, out))
        rc = error_set(err, -EINVAL,
                       "the profile '%s' has 'services = %s', but ~/.aws/config has no section "
                       "[services %s]",
                       profile, out->services, out->services);
    buffer_free(&text);
    read_environment(out, false);
    if (rc == 0)
        rc = check(out, profile, err);
    if (rc < 0)
        aws_settings_free(out);
    return rc;
}

void aws_settings_free(struct aws_settings *settings)
{
    for (size_t i = 0; i < ARRAY_COUNT(known); i++)
        free(*field(settings, &known[i]));
    *settings = (struct aws_settings){ 0 };
}

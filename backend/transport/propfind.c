#include "backend/transport/propfind.h"

#include <ctype.h>
#include <curl/curl.h>
#include <string.h>

#include "backend/transport/protocol.h"
#include "backend/transport/xml.h"
#include "util/mem.h"

#define BLANKS " \t\r\n"
#define RESPONSE "multistatus/response"
#define PROPERTY RESPONSE "/propstat/prop/"

const char propfind_query[] = "<?xml version=\"1.0\" encoding=\"utf-8\"?>"
                              "<propfind xmlns=\"DAV:\"><prop>"
                              "<resourcetype/><getcontentlength/><getlastmodified/>"
                              "</prop></propfind>";

/* What has been read of one <response>. */
struct propfind_response {
    char *path;
    struct propfind_entry entry;
    bool has_size, is_gone;
};

struct propfind {
    struct xml_reader *xml;
    char *path; /* of the directory */
    propfind_entry_fn *on_entry;
    void *context;
    struct propfind_response response;
    int rc; /* -EPROTO until the directory has shown itself */
};

/* Servers differ in what they escape, and give a URL or only its path. This is the path, decoded,
 * with single slashes and none at the end; or NULL if an escape hides a slash or a NUL. */
static char *plain_path(const char *url)
{
    const char *at = url + strspn(url, BLANKS), *end = at + strlen(at);
    char *path = xstrdup(at), *out = path;

    while (end > at && strchr(BLANKS, end[-1]))
        end--;
    if (at[0] != '/' && strstr(at, "://")) {
        at = strstr(at, "://") + strlen("://");
        at += strcspn(at, "/");
    }
    for (; at < end; at++) {
        if (*at == '%' && isxdigit((uint8_t)at[1]) && isxdigit((uint8_t)at[2])) {
            *out = (char)strtol((char[]){ at[1], at[2], '\0' }, NULL, 16);
            at += 2;
            if (*out == '\0' || *out++ == '/') {
                free(path);
                return NULL;
            }
        } else if (*at != '/' || (at + 1 < end && at[1] != '/')) {
            *out++ = *at;
        }
    }
    *out = '\0';
    return path;
}

static void reset_response(struct propfind *propfind)
{
    free(propfind->response.path);
    propfind->response = (struct propfind_response){ .entry.modified = -1 };
}

/* An entry that is left out would count as lost, so whatever is unclear spoils the listing. */
static bool deliver(struct propfind *propfind, struct propfind_response *response)
{
    struct propfind_entry *entry = &response->entry;
    size_t length = propfind->path ? strlen(propfind->path) : 0;
    const char *rest;

    if (!propfind->path || !response->path || strncmp(response->path, propfind->path, length) != 0)
        return false;
    rest = response->path + length;
    if (!rest[0]) {
        propfind->rc = entry->is_directory ? 0 : response->has_size ? -ENOENT : -EPROTO;
        return true;
    }
    if (rest[0] != '/' || strchr(rest + 1, '/'))
        return false;
    if (response->is_gone)
        return true;
    entry->name = rest + 1;
    if (entry->is_directory)
        entry->size = 0;
    else if (!response->has_size && entry->name[0] != '.')
        return false;
    propfind->on_entry(propfind->context, entry);
    return true;
}

/* A response has a status of its own only in place of properties. 404 is for a file that was
 * deleted during the listing. 507 would say that the server has cut the listing short. */
static bool read_status(struct propfind_response *response, const char *line)
{
    uint64_t status = 0;

    line += strcspn(line, " ");
    line += strspn(line, " ");
    protocol_number(&line, &status);
    response->is_gone = status == 404;
    return response->is_gone || status == 200;
}

/* A property that a file lacks comes back empty, so the status of its <propstat> adds nothing. */
static bool on_element(void *context, const char *path, const char *text)
{
    struct propfind *propfind = context;
    struct propfind_response *response = &propfind->response;
    bool valid = true;

    text += strspn(text, BLANKS);
    if (strcmp(path, RESPONSE) == 0) {
        valid = deliver(propfind, response);
        reset_response(propfind);
    } else if (strcmp(path, RESPONSE "/href") == 0) {
        valid = !response->path && (response->path = plain_path(text));
    } else if (strcmp(path, RESPONSE "/status") == 0) {
        valid = read_status(response, text);
    } else if (strcmp(path, PROPERTY "resourcetype/collection") == 0) {
        response->entry.is_directory = true;
    } else if (strcmp(path, PROPERTY "getcontentlength") == 0 && text[0]) {
        response->has_size =
            protocol_number(&text, &response->entry.size) && !text[strspn(text, BLANKS)];
    } else if (strcmp(path, PROPERTY "getlastmodified") == 0 && text[0]) {
        response->entry.modified = curl_getdate(text, NULL);
    }
    return valid;
}

struct propfind *propfind_new(const char *url, propfind_entry_fn *on_entry, void *context)
{
    struct propfind *propfind = xcalloc(1, sizeof(*propfind));

    propfind->xml = xml_reader_new("DAV:", on_element, propfind);
    propfind->path = plain_path(url);
    propfind->on_entry = on_entry;
    propfind->context = context;
    propfind->rc = -EPROTO;
    reset_response(propfind);
    return propfind;
}

void propfind_free(struct propfind *propfind)
{
    if (!propfind)
        return;
    xml_reader_free(propfind->xml);
    free(propfind->response.path);
    free(propfind->path);
    free(propfind);
}

bool propfind_feed(struct propfind *propfind, const uint8_t *data, size_t bytes)
{
    return xml_feed(propfind->xml, data, bytes);
}

int propfind_finish(struct propfind *propfind)
{
    return xml_finish(propfind->xml) ? propfind->rc : -EPROTO;
}

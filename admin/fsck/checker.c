#include "admin/fsck/checker.h"

#include "util/json.h"
#include "util/mem.h"
#include "util/suggest.h"
#include "util/text.h"

#define FINDINGS_MAX 10000 /* of each severity */

void checker_free(struct checker *checker)
{
    for (size_t i = 0; i < checker->finding_count; i++) {
        free((char *)checker->findings[i].message);
        free((char *)checker->findings[i].node);
        free((char *)checker->findings[i].fragment);
    }
    free(checker->findings);
    number_set_free(&checker->broken);
    number_set_free(&checker->corrupt);
    buffer_free(&checker->damaged_paths);
    buffer_free(&checker->lost_paths);
}

PRINTF_LIKE(3, 0)
static void add(struct checker *checker, struct finding finding, const char *format, va_list args)
{
    char message[2 * ERROR_MESSAGE_BYTES];

    if (++checker->counts[finding.severity] > FINDINGS_MAX)
        return;
    text_vformat(message, sizeof(message), format, args);
    finding.message = suggest_complete(message);
    finding.node = finding.node ? xstrdup(finding.node) : NULL;
    finding.fragment = finding.fragment ? xstrdup(finding.fragment) : NULL;
    checker->findings = xgrow(checker->findings, &checker->finding_capacity,
                              checker->finding_count + 1, sizeof(finding));
    checker->findings[checker->finding_count++] = finding;
}

void checker_report(struct checker *checker, enum severity severity, const char *kind,
                    const char *format, ...)
{
    va_list args;

    va_start(args, format);
    add(checker, (struct finding){ .severity = severity, .kind = kind }, format, args);
    va_end(args);
}

void checker_report_node(struct checker *checker, const struct finding *details, const char *format,
                         ...)
{
    va_list args;

    va_start(args, format);
    add(checker, *details, format, args);
    va_end(args);
}

static json_t *describe(const struct finding *finding)
{
    static const char *const severities[] = {
        [NOTICE] = "notice", [DAMAGE] = "damage", [MENDED] = "mended"
    };
    json_t *object = json_object();

    json_put_text(object, "severity", severities[finding->severity]);
    json_put_text(object, "kind", finding->kind);
    json_put_text(object, "message", finding->message);
    if (finding->node)
        json_put_text(object, "node", finding->node);
    if (finding->fragment)
        json_put_text(object, "fragment", finding->fragment);
    if (finding->cause)
        json_put_text(object, "cause", finding->cause);
    return object;
}

static void put_paths(json_t *array, const struct buffer *paths)
{
    for (size_t at = 0, length; at < paths->size; at += length + 1) {
        const char *path = (const char *)paths->data + at;
        char *escaped;

        length = strlen(path);
        escaped = text_escape(path, length);
        json_array_append_new(array, json_string(escaped));
        free(escaped);
    }
}

void checker_to_json(const struct checker *checker, json_t *out)
{
    json_t *findings = json_put_array(out, "findings");

    for (size_t i = 0; i < checker->finding_count; i++)
        json_array_append_new(findings, describe(&checker->findings[i]));
    put_paths(json_put_array(out, "damaged_paths"), &checker->damaged_paths);
    put_paths(json_put_array(out, "lost_paths"), &checker->lost_paths);
}

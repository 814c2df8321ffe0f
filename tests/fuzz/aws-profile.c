/* A file of AWS credentials. No value may be able to add a line to a request's head. */
#include <assert.h>
#include <string.h>

#include "backend/transport/aws.h"
#include "util/mem.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *text = xasprintf("%.*s", (int)size, size ? (const char *)data : "");
    struct aws_settings settings = { 0 };

    aws_read_profile(text, "a", &settings);
    if (settings.services)
        aws_read_services(text, &settings);
    assert(!settings.key_id || !strpbrk(settings.key_id, "\r\n"));
    assert(!settings.session_token || !strpbrk(settings.session_token, "\r\n"));
    aws_settings_free(&settings);
    free(text);
    return 0;
}

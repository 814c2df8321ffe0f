/* Signature Version 4, for S3. libcurl can sign too, but its releases differ in what they sign, and
 * several get paths or queries wrong. */
#pragma once

#include <curl/curl.h>

#include "backend/transport/aws.h"

/* Returns the headers that sign a request, but not its body. `url` must be canonical: all but the
 * unreserved characters escaped, and each key of the query sorted and followed by "=". */
struct curl_slist *sigv4_headers(const struct aws_settings *settings, const char *region,
                                 const char *verb, const char *url, time_t now);

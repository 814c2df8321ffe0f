#include "backend/transport/http.h"

int s3_prepare(struct endpoint *endpoint, const struct address *address, struct error *err)
{
    (void)endpoint;
    return error_set(err, -ENOTSUP, "%s: this build has no S3 support", address->location);
}

void s3_bucket_free(struct bucket *bucket)
{
    (void)bucket;
}

void s3_set_signing(const struct bucket *bucket, CURL *easy)
{
    (void)bucket;
    (void)easy;
}

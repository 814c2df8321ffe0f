/* Settings for S3, from where the AWS tools keep them. Nothing is asked of the network. */
#pragma once

#include "util/error.h"

struct aws_settings {
    char *key_id, *secret;
    char *session_token, *region, *endpoint; /* may be NULL */
    char *services; /* the section of the config file that has the profile's endpoints */
};

/* With a NULL `profile`, keys in the environment come first, then AWS_PROFILE, then "default". A
 * named profile takes precedence over the environment. Fails if there are no keys. */
int aws_load(const char *profile, struct aws_settings *out, struct error *err);

/* Fills the fields that are still NULL from one profile of a credentials or config file. */
void aws_read_profile(const char *text, const char *profile, struct aws_settings *out);

/* Takes S3's endpoint from the section that `out->services` names, if it has one. Returns false if
 * there is no such section. */
bool aws_read_services(const char *text, struct aws_settings *out);
void aws_settings_free(struct aws_settings *settings);

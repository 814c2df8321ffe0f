#include "admin/alerts/variables.h"

void variables_of_status(const struct volume_status *status, struct buffer *variables)
{
    hook_variable(variables, "VOLUME", status->dir);
    hook_variable(variables, "HEALTH", health_names[status->health]);
    hook_variable(variables, "SUMMARY", status->summary);
    hook_variable(variables, "ACTION", status->action);
}

void variables_of_message(const struct alert_message *message, struct buffer *variables)
{
    hook_variable(variables, "ALERT_ID", message->id);
    hook_variable(variables, "ALERT_LEVEL", message->level);
    hook_variable(variables, "ALERT_CHANGE", message->change);
    hook_variable(variables, "ALERT_SUMMARY", (const char *)message->summary.data);
    hook_variable(variables, "ALERT_ACTION", (const char *)message->action.data);
    hook_variable(variables, "ALERT_ALL", (const char *)message->changes.data);
}

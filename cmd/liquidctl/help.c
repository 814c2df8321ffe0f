/* liquidctl's help. That of one command is its section of the manual, so the two cannot differ. */
#include <ctype.h>
#include <stdlib.h>

#include "cmd/liquidctl/ctl.h"

#define SYNOPSIS_WIDTH 32

extern const char liquidctl_1_md[]; /* embedded by the Makefile */

static bool begins_with_words(const char *text, const char *words)
{
    size_t length = strlen(words);

    return strncmp(text, words, length) == 0 && (text[length] == ' ' || text[length] == '\0');
}

static void print_row(const struct ctl_command *row)
{
    int padding = SYNOPSIS_WIDTH - (int)(strlen(row->name) + 1 + strlen(row->synopsis));

    printf("  %s %s%s%*s%s\n", row->name, row->synopsis, padding < 2 ? "\n  " : "",
           padding < 2 ? SYNOPSIS_WIDTH : padding, "", row->summary);
}

static void print_common_options(void)
{
    printf("For a volume that is not mounted:\n"
           "  --key-file FILE                 its key, if not where VOLUME remembers it\n"
           "  -o KEY=VALUE                    use this setting to open it\n");
}

void help_print_all(const struct ctl_command *commands, size_t count)
{
    printf("Usage: liquidctl COMMAND [OPTION]... [TARGET] [ARGUMENT]...\n"
           "Manage a liquidfs volume. TARGET is a mount point or a VOLUME, mounted or not.\n"
           "Leave it out if just one volume is mounted.\n\n");
    for (size_t i = 0; i < count; i++)
        print_row(&commands[i]);
    print_common_options();
    printf("\nSee 'liquidctl help COMMAND', 'liquidctl help settings' and liquidctl(1).\n");
}

void help_print_family(const struct ctl_command *commands, size_t count, const char *word)
{
    printf("Usage: liquidctl %s COMMAND [OPTION]... [TARGET] [ARGUMENT]...\n\n", word);
    for (size_t i = 0; i < count; i++)
        if (begins_with_words(commands[i].name, word))
            print_row(&commands[i]);
    printf("See 'liquidctl help %s COMMAND'.\n", word);
}

void help_print_settings(void)
{
    const char *key;

    printf("Usage: liquidctl set [TARGET] KEY=VALUE...\n\n");
    for (size_t i = 0; (key = settings_key(i)); i++) {
        char *form = settings_form(key);

        printf("  %s=%s\n", key, form);
        free(form);
    }
    printf("\nEach also takes 'default'. liquidfs-settings(5) explains them.\n");
}

/* Without Markdown's emphasis, which an indented example does not have. */
static void print_plain(const char *line, size_t length)
{
    bool is_example = strspn(line, " ") >= 4;

    for (size_t i = 0; i < length; i++)
        if (is_example || !strchr("*`", line[i]))
            putchar(line[i]);
    putchar('\n');
}

/* Prints what follows the first heading that is the command with its arguments, without blank
 * lines at either end. Returns false if there is none. */
static bool print_manual_section(const char *name)
{
    bool inside = false, gap = true;
    char heading[64];

    snprintf(heading, sizeof(heading), "## %s ", name);
    for (const char *line = liquidctl_1_md, *end; (end = strchr(line, '\n')); line = end + 1) {
        if (!inside) {
            inside = strncmp(line, heading, strlen(heading)) == 0;
        } else if (line[0] == '#') {
            break;
        } else if (line == end) {
            gap = true;
        } else {
            fputs(gap ? "\n" : "", stdout);
            print_plain(line, (size_t)(end - line));
            gap = false;
        }
    }
    return inside;
}

void help_print_command(const struct ctl_command *commands, size_t count,
                        const struct ctl_command *command)
{
    for (const struct ctl_command *row = command; row < commands + count; row++)
        if (strcmp(row->name, command->name) == 0)
            printf("%s liquidctl %s %s\n", row == command ? "Usage:" : "   or:", row->name,
                   row->synopsis);
    if (!print_manual_section(command->name))
        printf("\n%c%.*s.\n", toupper(command->summary[0]),
               (int)strcspn(command->summary + 1, "\n"), command->summary + 1);
    if (strstr(command->synopsis, "TARGET"))
        printf("\nTARGET is a mount point or a VOLUME. Leave it out if just one volume is "
               "mounted.\n");
    putchar('\n');
    print_common_options();
}

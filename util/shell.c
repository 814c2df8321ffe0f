#include "util/shell.h"

#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include "util/clock.h"
#include "util/mem.h"
#include "util/text.h"

#define LIMIT_MS MINUTE_MS

/* Of two variables with one name, the shell takes the later. */
static char **environment_with(const struct buffer *variables)
{
    size_t count = 0;
    char **all;

    while (environ[count])
        count++;
    all = xcalloc(count + variables->size + 1, sizeof(*all));
    memcpy(all, environ, count * sizeof(*all));
    for (size_t at = 0; at < variables->size; at += strlen(all[count++]) + 1)
        all[count] = (char *)variables->data + at;
    return all;
}

/* In a process group of its own, with the signals that this thread blocks or ignores restored. */
static int spawn(const char *command, char *const *environment, int errors_fd, pid_t *pid)
{
    char path[] = "/bin/sh", option[] = "-c", *argv[] = { path, option, xstrdup(command), NULL };
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t signals;
    int number;

    posix_spawnattr_init(&attributes);
    sigemptyset(&signals);
    posix_spawnattr_setsigmask(&attributes, &signals);
    sigaddset(&signals, SIGPIPE);
    posix_spawnattr_setsigdefault(&attributes, &signals);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF |
                                              POSIX_SPAWN_SETPGROUP);
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_adddup2(&actions, errors_fd, STDERR_FILENO);
    posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);
    number = posix_spawn(pid, path, &actions, &attributes, argv, environment);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    free(argv[2]);
    return number;
}

int shell_start(struct shell *shell, const char *command, const struct buffer *variables,
                struct error *err)
{
    char **environment;
    int ends[2], number;
    pid_t pid = 0;

    if (pipe2(ends, O_CLOEXEC) < 0)
        return error_from_errno(err, errno, "cannot start a shell");
    environment = environment_with(variables);
    number = spawn(command, environment, ends[1], &pid);
    free(environment);
    close(ends[1]);
    if (number != 0) {
        close(ends[0]);
        return error_from_errno(err, number, "cannot start a shell");
    }
    fcntl(ends[0], F_SETFL, O_NONBLOCK);
    *shell = (struct shell){ pid, ends[0], .deadline_ms = clock_ms() + LIMIT_MS };
    return 0;
}

/* Empties the pipe, and keeps on one line as much as fits. */
static void read_errors(struct shell *shell)
{
    size_t length = strlen(shell->errors);
    char piece[64 * KIB];
    ssize_t got = read(shell->errors_fd, piece, sizeof(piece));

    for (ssize_t i = 0; i < got && length + 1 < sizeof(shell->errors); i++)
        shell->errors[length++] = (char)((unsigned char)piece[i] < ' ' ? ' ' : piece[i]);
}

static int explain(const struct shell *shell, int status, struct error *err)
{
    int length = (int)strlen(shell->errors);

    while (length > 0 && strchr(" .", shell->errors[length - 1]))
        length--;
    if (shell->timed_out)
        return error_set(err, -ETIMEDOUT, "it ran for more than a minute");
    if (WIFSIGNALED(status))
        return error_set(err, -EIO, "it was ended by signal %d", WTERMSIG(status));
    if (status != 0)
        return error_set(err, -EIO, "it exited with status %d%s%.*s", WEXITSTATUS(status),
                         length > 0 ? ": " : "", length, shell->errors);
    return 0;
}

int shell_poll(struct shell *shell, struct error *err)
{
    int status = 0, rc;
    bool has_ended = waitpid(shell->pid, &status, WNOHANG) != 0;

    read_errors(shell);
    if (!has_ended && clock_ms() > shell->deadline_ms) {
        kill(-shell->pid, SIGKILL);
        shell->timed_out = true;
    }
    if (!has_ended)
        return -EINPROGRESS;
    rc = explain(shell, status, err);
    shell_abandon(shell);
    return rc;
}

void shell_abandon(struct shell *shell)
{
    if (shell->pid != 0)
        close(shell->errors_fd);
    *shell = (struct shell){ 0 };
}

int shell_run(const char *command, const struct buffer *variables, const struct cancel *cancel,
              struct error *err)
{
    struct shell shell;
    int rc = shell_start(&shell, command, variables, err);

    if (rc < 0)
        return rc;
    for (int64_t wait_ms = 1; (rc = shell_poll(&shell, err)) == -EINPROGRESS;) {
        if (cancelled(cancel))
            kill(-shell.pid, SIGKILL);
        clock_sleep_ms(wait_ms);
        wait_ms = MIN(2 * wait_ms, SHELL_POLL_MS);
    }
    return rc < 0 && cancelled(cancel) ? error_set(err, -EINTR, "interrupted") : rc;
}

/* Whether what follows this word may run on a condition, or find its programs elsewhere. */
static bool changes_course(const char *word, size_t length)
{
    static const char *const words[] = { ".",      "case",  "cd",    "command", "eval", "exit",
                                         "export", "for",   "hash",  "if",      "test", "type",
                                         "until",  "which", "while", "alias" };

    for (size_t i = 0; i < ARRAY_COUNT(words); i++)
        if (strlen(words[i]) == length && strncmp(words[i], word, length) == 0)
            return true;
    return false;
}

/* The start of the next command of a pipeline or a list; NULL if that takes a real parser. */
static const char *next_command(const char *at)
{
    char quote = 0;

    for (; *at; at++) {
        if (quote != '\'' && (*at == '`' || strncmp(at, "$(", 2) == 0))
            return NULL;
        if (quote != '\'' && *at == '\\' && at[1])
            at++;
        else if (quote)
            quote = (char)(*at == quote ? 0 : quote);
        else if (*at == '\'' || *at == '"')
            quote = *at;
        else if (strchr("(){}#", *at) || strncmp(at, "<<", 2) == 0 || strncmp(at, "||", 2) == 0 ||
                 strncmp(at, ">|", 2) == 0)
            return NULL;
        else if (strchr("|;\n", *at) || strncmp(at, "&&", 2) == 0)
            return at + (*at == '&' ? 2 : 1);
    }
    return NULL;
}

/* Runs one of our own scripts, which finds the text in $SUBJECT. */
static int run_on(const char *script, const char *text, size_t length, struct error *err)
{
    struct buffer variables = { 0 };
    int rc;

    buffer_printf(&variables, "SUBJECT=%.*s", (int)length, text);
    buffer_put_u8(&variables, 0);
    rc = shell_run(script, &variables, NULL, err);
    buffer_free(&variables);
    return rc;
}

int shell_check(const char *command, struct error *err)
{
    static const char find[] =
        "case $SUBJECT in */*) test -f \"$SUBJECT\" && test -x \"$SUBJECT\";;"
        " *) command -v -- \"$SUBJECT\" >/dev/null;; esac";

    if (run_on("exec /bin/sh -n -c \"$SUBJECT\"", command, strlen(command), err) < 0)
        return error_prefix(err, "the shell cannot read it");
    for (const char *at = command; at; at = next_command(at)) {
        size_t length = strspn(at += strspn(at, " \t\n"), SHELL_PLAIN);

        if (length == 0 || !strchr(" \t\n|;&", at[length]) || changes_course(at, length))
            break;
        if (run_on(find, at, length, NULL) < 0)
            return error_set(err, -ENOENT,
                             "there is no program '%.*s' that can be run; correct its name, or "
                             "install it first",
                             (int)length, at);
    }
    return 0;
}

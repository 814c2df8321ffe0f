/* Checks the encoder against a table of known symbols; tests/vectors/README.md has the format. */
#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "codec/codec.h"
#include "util/mem.h"

#define HEADER "k\tsymbol_bytes\tesi\tsymbol_hex"

struct vector {
    uint32_t k, symbol_bytes, id;
    const char *hex;
};

static bool parse_field(const char **text, uint32_t *value)
{
    char *end;
    unsigned long long number = strtoull(*text, &end, 10);

    if (!isdigit((unsigned char)**text) || *end != '\t' || number > UINT32_MAX)
        return false;
    *value = (uint32_t)number;
    *text = end + 1;
    return true;
}

static void fill_source(uint8_t *data, size_t bytes, uint32_t k)
{
    uint32_t state = k;

    for (size_t i = 0; i < bytes; i++) {
        state = state * 1103515245 + 12345;
        data[i] = (uint8_t)(state >> 16);
    }
}

static int encode(const struct vector *vector, uint8_t *symbol)
{
    uint8_t *source = xcalloc(vector->k, vector->symbol_bytes);
    const uint8_t **in = xcalloc(vector->k, sizeof(*in));
    uint32_t *have = xcalloc(vector->k, sizeof(*have));
    struct codec_plan *plan;
    int rc;

    fill_source(source, (size_t)vector->k * vector->symbol_bytes, vector->k);
    for (uint32_t i = 0; i < vector->k; i++) {
        have[i] = i;
        in[i] = source + (size_t)i * vector->symbol_bytes;
    }
    rc = codec_plan_new(CODEC_RAPTORQ, vector->k, have, vector->k, &vector->id, 1, &plan);
    if (rc == 0) {
        void *scratch = xmalloc(codec_plan_scratch_bytes(plan, vector->symbol_bytes));

        codec_plan_run(plan, in, &symbol, vector->symbol_bytes, scratch);
        free(scratch);
        codec_plan_free(plan);
    }
    free(have);
    free(in);
    free(source);
    return rc;
}

static bool matches_hex(const uint8_t *symbol, size_t bytes, const char *hex)
{
    for (size_t i = 0; i < bytes; i++) {
        char digits[3];

        snprintf(digits, sizeof(digits), "%02x", symbol[i]);
        if (strncasecmp(digits, hex + 2 * i, 2) != 0)
            return false;
    }
    return true;
}

/* Returns what is wrong with the row, or NULL. */
static const char *check_row(const char *line)
{
    struct vector vector = { .hex = line };
    const char *problem = NULL;
    uint8_t *symbol;
    int rc;

    if (!parse_field(&vector.hex, &vector.k) || !parse_field(&vector.hex, &vector.symbol_bytes) ||
        !parse_field(&vector.hex, &vector.id))
        return "expected three numbers and a symbol, separated by tabs";
    if (vector.k == 0 || vector.k > CODEC_RAPTORQ_MAX_K || vector.id >= CODEC_RAPTORQ_MAX_N)
        return "k or the symbol id is out of range";
    if (vector.symbol_bytes == 0 || strlen(vector.hex) != 2 * (size_t)vector.symbol_bytes)
        return "the symbol does not have the stated size";
    symbol = xmalloc(vector.symbol_bytes);
    rc = encode(&vector, symbol);
    if (rc < 0)
        problem = strerror(-rc);
    else if (!matches_hex(symbol, vector.symbol_bytes, vector.hex))
        problem = "the encoder gives another symbol";
    free(symbol);
    return problem;
}

static bool check_file(FILE *file, const char *path)
{
    size_t capacity = 0, rows = 0, wrong = 0;
    char *line = NULL;

    for (size_t number = 1; getline(&line, &capacity, file) >= 0; number++) {
        const char *problem;

        line[strcspn(line, "\r\n")] = '\0';
        if (line[0] == '\0' || strcmp(line, HEADER) == 0)
            continue;
        rows++;
        problem = check_row(line);
        if (problem) {
            fprintf(stderr, "%s:%zu: %s\n", path, number, problem);
            wrong++;
        }
    }
    if (ferror(file))
        perror(path);
    free(line);
    printf("%zu rows, %zu wrong\n", rows, wrong);
    return rows > 0 && wrong == 0 && !ferror(file);
}

int main(int argc, char **argv)
{
    FILE *file;
    bool passed;

    if (argc != 2) {
        fputs("usage: raptorq-vectors FILE\n", stderr);
        return 2;
    }
    file = fopen(argv[1], "re");
    if (!file) {
        perror(argv[1]);
        return 2;
    }
    passed = check_file(file, argv[1]);
    fclose(file);
    return passed ? 0 : 1;
}

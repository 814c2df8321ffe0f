# The tests, the fuzzers and the linters.
.PHONY: check test-programs fuzz fuzzers lint lint-layout lint-format lint-tidy lint-shell lint-script format

unit_tests := $(patsubst %.c,$(OUT)/%,$(wildcard tests/unit/*.c))
test_tools := $(patsubst tests/tools/%.c,$(OUT)/tests/%,$(wildcard tests/tools/*.c))
benchmarks := $(patsubst tests/bench/%.c,$(OUT)/tests/%,$(wildcard tests/bench/*.c))
fuzz_targets := $(patsubst %.c,$(OUT)/%,$(wildcard tests/fuzz/*.c))
test_libraries := $(OUT)/test-support.a $(OUT)/modules.a
threaded_tests := $(patsubst %.c,$(OUT)/%,$(shell grep -ls 'sanitizers:.*tsan' tests/unit/*.c))

$(OUT)/test-support.a: $(call objects,$(wildcard tests/support/*.c tests/support/*/*.c))
	$(call quiet,AR)rm -f $@ && $(AR) rcsT $@ $^

$(unit_tests) $(test_tools) $(benchmarks): LDLIBS += -lcmocka
$(unit_tests): $(OUT)/%: $(OUT)/obj/%.o $(test_libraries)
	$(link)
$(test_tools): $(OUT)/tests/%: $(OUT)/obj/tests/tools/%.o $(test_libraries)
	$(link)
$(benchmarks): $(OUT)/tests/%: $(OUT)/obj/tests/bench/%.o $(test_libraries)
	$(link)
$(fuzz_targets): LDFLAGS += -fsanitize=fuzzer
$(fuzz_targets): $(OUT)/%: $(OUT)/obj/%.o $(OUT)/modules.a
	$(link)

test-programs: all $(test_tools) $(if $(filter tsan,$(VARIANT)),$(threaded_tests),$(unit_tests))
fuzzers: $(fuzz_targets)

check:
	@dist/install-deps build check
	@$(submake) all build/tests/simulate
	@$(submake) VARIANT=asan test-programs
	@$(submake) VARIANT=tsan test-programs
	@tests/run

FUZZ_SECONDS ?= 120
fuzz:
	@dist/install-deps build fuzz
	@$(submake) VARIANT=fuzz CC=clang fuzzers
	@tests/fuzz/run $(FUZZ_SECONDS) $(FUZZ_TARGETS)

source_dirs := $(LAYERS) cmd tests dist .ci
c_files = $(shell find $(source_dirs) -name '*.[ch]')
shell_files = $(shell grep -rlIE '^(\#!.*\b(ba)?sh$$|\# shellcheck shell=)' $(source_dirs))

lint:
	@dist/install-deps build lint
	@$(submake) lint-format lint-shell lint-script lint-layout lint-tidy

lint-format:
	@clang-format --dry-run --Werror $(c_files)

lint-shell:
	@shellcheck $(shell_files)

lint-script:
	@tsc --allowJs --checkJs --noEmit --strict --noUnusedLocals --target es2020 \
	    --lib es2020,dom,dom.iterable admin/page/page.js

# It needs only the symbols of the engine's files, so they are not optimized.
engine_sources := $(filter-out util/% codec/% policy/% admin/% fs/% sim/%,$(module_sources))
lint-layout: $(engine_sources:%.c=build/layout/%.o)
	@tests/lint-layout build/layout $(LAYERS) cmd
build/layout/%.o: %.c
	@mkdir -p $(@D)
	@$(CC) $(call source_flags,$<) -O0 -MMD -MP -c -o $@ $<

lint-tidy: $(patsubst %.c,build/tidy/%.ok,$(filter %.c,$(c_files)))
build/tidy/%.ok: %.c .clang-tidy
	@mkdir -p $(@D)
	@$(CC) $(call source_flags,$<) $(WARNINGS) -fsyntax-only -MMD -MP -MT $@ -MF $@.d $<
	$(call quiet,TIDY)clang-tidy --quiet $< -- $(call source_flags,$<) 2>$@.log \
	    || { cat $@.log; exit 1; }
	@touch $@
-include $(shell find build/tidy build/layout -name '*.d' 2>/dev/null)

format:
	clang-format -i $(c_files)

# Everything is built under build/. `make VARIANT=asan` or `tsan` builds under build/VARIANT/.
VERSION := 1.0.0
VARIANT :=
OUT := build$(if $(VARIANT),/$(VARIANT))

PROGRAMS := liquidfs mkfs.liquidfs liquidctl liquidfsck liquidnode liquidsim
sources_liquidfs := cmd/liquidfs.c
sources_mkfs.liquidfs := $(wildcard cmd/mkfs/*.c)
sources_liquidctl := $(wildcard cmd/liquidctl/*.c)
sources_liquidfsck := $(wildcard cmd/liquidfsck/*.c)
sources_liquidnode := cmd/liquidnode.c
sources_liquidsim := cmd/liquidsim.c

# The programs, the tests and the fuzzers all link the same archive of modules.
LAYERS := util codec meta backend policy state cluster staging commit repair volume admin fs sim
module_sources := $(wildcard $(foreach d,$(LAYERS),$(d)/*.c $(d)/*/*.c))
objects = $(patsubst %.c,$(OUT)/obj/%.o,$(1))

PACKAGES := fuse3 sqlite3 libcurl zlib libmicrohttpd jansson expat libcrypto libzstd
package_cflags := $(patsubst -I%,-isystem %,$(shell pkg-config --cflags $(PACKAGES) 2>/dev/null))
package_libs := $(shell pkg-config --libs $(PACKAGES) 2>/dev/null)
need_packages = $(if $(PACKAGES),$(if $(package_libs),,$(error pkg-config or one of the libraries \
    $(PACKAGES) is missing. On Debian, run: dist/install-deps build)))

CFLAGS ?= $(if $(VARIANT),-O1 -g1 -fno-omit-frame-pointer,-O2 -g)
WERROR ?= -Werror
WARNINGS := -Wall -Wextra -Wconversion -Wshadow -Wformat=2 -Wundef -Wvla -Wwrite-strings \
    -Wstrict-prototypes -Wmissing-prototypes -Wpointer-arith $(WERROR)
# The tests start thousands of processes, and those start faster with a static run-time library.
sanitize_asan := -DCHECK_LOCK_ORDER -fsanitize=address,undefined -fno-sanitize-recover=all -static-libasan -static-libubsan
sanitize_tsan := -DCHECK_LOCK_ORDER -fsanitize=thread -static-libtsan
sanitize_fuzz := -fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all

# A file named after an instruction set is compiled for it, and called only where the CPU has it.
ifneq ($(filter x86_64-%,$(shell $(CC) -dumpmachine 2>/dev/null)),)
isa_ssse3 := -mssse3
isa_avx2 := -mavx2
isa_avx512 := -mavx512f -mavx512bw -mavx512vl
isa_gfni := $(isa_avx512) -mgfni
endif
source_flags = -std=c11 -D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -DFUSE_USE_VERSION=312 \
    -DLIQUIDFS_VERSION='"$(VERSION)"' -I. $(package_cflags) \
    $(isa_$(lastword $(subst _, ,$(basename $(1))))) \
    $(if $(filter codec/%,$(1)),-fPIC -fno-semantic-interposition)

quiet = $(if $(V),,$(info $()  $(1) $@)@)
link = @mkdir -p $(@D); $(if $(V),set -x,echo '  LD $@'); $(CC) $(CFLAGS) $(sanitize_$(VARIANT)) \
    $(LDFLAGS) -o $@ $^ -Wl,--as-needed $(package_libs) $(LDLIBS) -lm -pthread

.PHONY: all clean demo
.DELETE_ON_ERROR:
.SECONDARY:
.SECONDEXPANSION:
MAKEFLAGS += --no-print-directory --no-builtin-rules
submake = +$(MAKE) $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc))

all: $(addprefix $(OUT)/bin/,$(PROGRAMS))

$(OUT)/obj/%.o: %.c
	@$(need_packages)$(if $(wildcard $(@D)/.),,mkdir -p $(@D))
	$(call quiet,CC)$(CC) $(call source_flags,$<) $(WARNINGS) $(CPPFLAGS) $(CFLAGS) \
	    $(sanitize_$(VARIANT)) -pthread -MMD -MP -c -o $@ $<

# Texts that the programs carry. The file a/b.c.d becomes the string b_c_d.
embedded := man/liquidctl.1.md admin/page/page.css admin/page/page.js
$(OUT)/embedded/%.c: %
	@mkdir -p $(@D)
	@{ echo 'const char $(subst .,_,$(<F))[] ='; od -An -v -to1 $< | sed 's/ /\\/g; s/.*/"&"/'; \
	    echo ';'; } >$@
$(OUT)/embedded/%.o: $(OUT)/embedded/%.c
	$(call quiet,CC)$(CC) $(CFLAGS) -c -o $@ $<

$(OUT)/modules.a: $(call objects,$(module_sources)) $(embedded:%=$(OUT)/embedded/%.o)
	$(call quiet,AR)rm -f $@ && $(AR) rcsT $@ $^

$(addprefix $(OUT)/bin/,$(PROGRAMS)): $(OUT)/bin/%: \
    $$(call objects,$$(sources_$$*)) $(OUT)/modules.a
	$(link)

demo:
	@dist/install-deps build demo
	@$(submake) all
	@dist/demo

clean:
	rm -rf build

include $(wildcard tests/*.mk dist/*.mk)
-include $(shell find $(OUT)/obj -name '*.d' 2>/dev/null)

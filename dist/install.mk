# The manual, the codec as a library, installation, and the Debian packages.
.PHONY: man library install uninstall deb check-packages

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
UNITDIR ?= $(PREFIX)/lib/systemd/system
# mount(8) and umount(8) look only in /sbin. Other prefixes than the system's stay self-contained.
HELPERDIR ?= $(if $(filter /usr /usr/local,$(PREFIX:/=)),/sbin,$(PREFIX)/sbin)
OBJCOPY ?= objcopy

pages := $(patsubst man/%.md,build/man/%,$(wildcard man/*.[1-8].md))
SONAME := libliquidcodec.so.1

# So that `sudo make install` has nothing left to build.
ifeq ($(VARIANT),)
all: library $(if $(shell command -v lowdown),man)
endif

man: $(pages)
library: $(OUT)/lib/libliquidcodec.a $(OUT)/lib/$(SONAME)

build/man/%: man/%.md dist/render-page
	@mkdir -p $(@D)
	$(call quiet,MAN)dist/render-page $(VERSION) $< >$@

# One object in which only the functions of the header are global, so that no other name can clash.
# GNU ld makes it, because mold 1.10 garbles the debugging information of such an object.
$(OUT)/lib/liquidcodec.o: codec/codec.h $(call objects,$(wildcard codec/*.c))
	@mkdir -p $(@D)
	$(call quiet,LD)$(CC) -fuse-ld=bfd -r -nostdlib -o $@ $(filter %.o,$^)
	@$(OBJCOPY) $$(sed -nE 's/^[a-z].*[ *](\w+)\(.*/-G \1/p' $<) $@

$(OUT)/lib/libliquidcodec.a: $(OUT)/lib/liquidcodec.o
	$(call quiet,AR)rm -f $@ && $(AR) rcs $@ $<

$(OUT)/lib/$(SONAME): $(OUT)/lib/liquidcodec.o
	$(call quiet,LD)$(CC) $(CFLAGS) $(LDFLAGS) -shared -Wl,-soname,$(SONAME),-z,defs -o $@ $<

export DESTDIR
install uninstall: export PREFIX := $(PREFIX)
install uninstall: export BINDIR := $(BINDIR)
install uninstall: export LIBDIR := $(LIBDIR)
install uninstall: export UNITDIR := $(UNITDIR)
install uninstall: export HELPERDIR := $(HELPERDIR)
install: all man
install uninstall:
	@dist/installer $@ $(OUT) $(VERSION) $(SONAME) $(PROGRAMS)

deb:
	@dist/install-deps build deb
	@dist/build-deb $(VERSION)

# Too slow for `make check`: it builds everything twice more.
check-packages:
	@dist/install-deps build check deb
	@tests/packages.sh

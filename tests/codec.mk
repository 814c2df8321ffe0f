# The codec's benchmark runs ISA-L beside it; `dist/install-deps bench` installs that.
$(OUT)/tests/codec-bench: LDLIBS += -lisal

$(OUT)/tests/unit/raptorq-object: LDLIBS += -Wl,--wrap=calloc,--wrap=reallocarray

# The codec and its test tools without sanitizers or libraries, to run under qemu-user.
codec_tools := codec-kernels raptorq-vectors
$(addprefix $(OUT)/static/,$(codec_tools)): $(OUT)/static/%: $(OUT)/obj/tests/tools/%.o \
    $(call objects,$(wildcard codec/*.c) util/mem.c)
	@mkdir -p $(@D)
	$(call quiet,LD)$(CC) $(CFLAGS) -static -o $@ $^

# The codec's benchmark runs ISA-L beside it; `dist/install-deps bench` installs that.
$(OUT)/tests/codec-bench: LDLIBS += -lisal

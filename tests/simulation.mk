# Whole volumes on simulated machines; see tests/simulation/README.md.
.PHONY: simulate
SEED ?= 1
SEEDS ?= 1000

simulation_sources := $(wildcard tests/simulation/*.c tests/simulation/*/*.c)

$(OUT)/tests/simulate: LDFLAGS += -Wl,-z,now,--wrap=log_message,--wrap=EVP_PBE_scrypt
$(OUT)/tests/simulate: $(call objects,$(simulation_sources)) $(OUT)/test-support.a $(OUT)/modules.a
	$(link)

test-programs: $(if $(filter tsan,$(VARIANT)),,$(OUT)/tests/simulate)

simulate:
	@dist/install-deps build
	@$(submake) $(OUT)/tests/simulate
	@$(OUT)/tests/simulate $(SIMULATE_FLAGS) $(SEED) $(SEEDS)

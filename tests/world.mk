# Slow suites against other people's servers, libraries and kernels; see HACKING.md.
.PHONY: check-world

WORLD_SUITES ?= $(basename $(notdir $(wildcard tests/world/*.sh)))

check-world:
	@dist/install-deps build check deb world
	@$(submake) test-programs
	@$(submake) VARIANT=asan test-programs
	@TEST_JOBS=$${TEST_JOBS:-2} tests/run $(WORLD_SUITES:%=tests/world/%.sh)

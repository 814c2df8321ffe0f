# Benchmarks that need a network or failing nodes; see tests/bench/README.md.
lab_targets := $(addprefix lab-,access delay followers cross-check)
.PHONY: $(lab_targets)

$(lab_targets): lab-%:
	@dist/install-deps build lab
	@$(submake) all $(addprefix build/tests/,workload lab-access lab-delay lab-failures)
	@tests/bench/lab/$*.sh

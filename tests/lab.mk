# Benchmarks that need a network or failing nodes; see liquidfs-network(7) and liquidfs-repair(7).
lab_targets := $(addprefix lab-,access delay followers cross-check)
.PHONY: $(lab_targets)

$(lab_targets): lab-%:
	@dist/install-deps build lab
	@$(submake) all $(addprefix build/tests/,workload lab-access lab-delay lab-failures)
	@tests/bench/lab/$*.sh

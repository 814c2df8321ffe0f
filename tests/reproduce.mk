# The figures of "Liquid Cloud Storage" beside liquidsim's.
.PHONY: reproduce

reproduce:
	@dist/install-deps build check
	@$(submake) build/bin/liquidsim build/tests/sim-bench
	@tests/reproduce

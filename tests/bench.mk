# The filesystem's benchmarks; tests/bench/README.md lists the suites and their variables.
.PHONY: bench

bench:
	@dist/install-deps build bench
	@$(submake) all build/tests/workload build/tests/queue-bench
	@tests/bench/run $(SUITES)

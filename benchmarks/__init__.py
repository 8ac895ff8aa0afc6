"""The benchmarks behind tools/bench. Ratios are taken within one run, since machines are noisy."""

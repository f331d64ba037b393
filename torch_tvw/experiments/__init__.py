"""The paper's comparisons and their report: config, trials, curves, then files."""

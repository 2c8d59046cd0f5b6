"""Monte Carlo studies after the papers. Each module has RUNS, `run(runs, workers)` and `sections(results)`."""

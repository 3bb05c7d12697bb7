"""Speed, memory and quality beside our peers. Run ``python -m benchmarks``."""

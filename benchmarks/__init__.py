"""Quality, time and memory, beside peers. See docs/benchmarks.md."""

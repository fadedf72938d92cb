"""Benchmarks. Each module is a command that prints Markdown tables; see docs/benchmarks.md."""

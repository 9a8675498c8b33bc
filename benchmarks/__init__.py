"""Scripts that produce the tables in the docs. Run each as ``python -m benchmarks.<name>``."""

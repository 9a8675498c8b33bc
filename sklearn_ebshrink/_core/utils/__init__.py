"""Tools that know no statistics: parameter checks, blocks, threads, warnings and docstrings."""

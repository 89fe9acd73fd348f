"""Whether two problems, functions or algorithms are the same, across processes."""

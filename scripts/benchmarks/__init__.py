"""The parts of the benchmark, one subject to a module."""

//! Network namespaces and child processes for tests and benchmarks.

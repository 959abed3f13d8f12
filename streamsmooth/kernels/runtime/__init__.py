"""How kernels are compiled, laid out and called."""

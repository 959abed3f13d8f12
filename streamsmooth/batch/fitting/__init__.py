"""The parts of `fit`: models, starting values, solvers and the result."""

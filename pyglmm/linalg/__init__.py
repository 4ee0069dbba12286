"""The mixed model equations: assemble, factor, solve and draw, with three solvers behind one interface."""

"""How kernels are compiled, and how they share the cores."""

"""What is minimised. The solvers and the theory both read these definitions."""

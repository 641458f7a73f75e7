"""The inverse problem: couplings from samples."""

"""Couplings from users' own samples, with what can be said about their quality."""

"""Reads users' files: tables of samples, and matrices of couplings."""

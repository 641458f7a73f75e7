"""The forward problem: ensembles of couplings, and samples from them."""

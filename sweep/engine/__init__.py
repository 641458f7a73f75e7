"""How planned blocks become stored cells."""

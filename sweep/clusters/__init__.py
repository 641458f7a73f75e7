"""How to get a Dask client, keep its workers alive, and give them back."""

"""Option prices: Black, Heston, early exercise, fitted smiles, surfaces and the VIX."""

"""Compiled loops: decoding, products with genotypes, and the inner sweep."""

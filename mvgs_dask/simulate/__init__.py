"""Simulated genotypes and trials, with their true values."""

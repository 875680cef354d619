"""Structures for the covariance between columns."""

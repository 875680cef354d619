"""Fits and what breeders do with them: prediction, validation, selection."""

"""MLGS: REML with priors on whatever repeats over environments or traits, by Fisher scoring."""

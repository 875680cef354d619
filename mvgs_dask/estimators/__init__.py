"""Estimators of variances and effects: PEGS, THGS and REML."""

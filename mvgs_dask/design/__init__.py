"""Records and options become columns, fixed effects and weights."""

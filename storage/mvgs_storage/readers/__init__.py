"""One reader per genotype format."""

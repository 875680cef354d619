"""Relationships between lines: from markers, from a kernel of them, or from a file."""

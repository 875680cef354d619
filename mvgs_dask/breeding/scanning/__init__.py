"""Testing every marker under a fitted model."""

"""Rewrite a model as a smaller one near the origin, and undo that afterwards."""

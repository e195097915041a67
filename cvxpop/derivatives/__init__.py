"""Derivatives of a solution by the Parameters, from its KKT system."""

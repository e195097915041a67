"""This package views a model as a smooth nonlinear program, and scales and judges its points."""

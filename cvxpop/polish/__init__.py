"""This package is the polish, which goes from the point that ADMM reaches to a KKT point."""

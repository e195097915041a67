"""The polish, from the point that ADMM reaches to a KKT point."""

"""The second-order finish, from the point that ADMM reaches to a KKT point."""

"""This package is the barrier method, which factors each Newton system. `method.py` derives it."""

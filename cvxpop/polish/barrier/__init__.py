"""The barrier method, which factors each Newton system. `method.py` states its mathematics."""

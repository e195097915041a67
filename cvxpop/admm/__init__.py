"""This package is Algorithm 1 of the paper. Its main loop is `iterate` in `run.py`."""

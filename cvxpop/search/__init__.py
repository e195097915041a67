"""This package runs many starts. It decides where they begin, who runs them and when to stop."""

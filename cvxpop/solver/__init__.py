"""The solve of a lifted model, on arrays alone."""

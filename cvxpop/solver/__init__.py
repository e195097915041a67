"""These modules solve a lifted model, on arrays alone."""

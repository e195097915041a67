"""These modules search a least-squares fit in its few unknowns, without ADMM or a barrier."""

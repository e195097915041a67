"""The method of multipliers with Newton-CG, for models whose Newton matrix fills in too much."""

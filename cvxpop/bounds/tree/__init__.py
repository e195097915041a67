"""These modules do spatial and integer branch and bound."""

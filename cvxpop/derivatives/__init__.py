"""These modules differentiate a solution by the Parameters, through its KKT system."""

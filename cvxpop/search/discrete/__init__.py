"""These modules search locally over integers, and over the corners of a box."""

"""This package is the polish for models whose Newton matrix has too large a factor."""

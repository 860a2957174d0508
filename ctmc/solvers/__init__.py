"""From matrices to vectors. Nothing here knows a model."""

"""From a model to formulas."""

"""From a model to numbers: compiled exploration of the states, and the chain it yields."""

"""What the user writes: expressions and models. No linear algebra happens here."""

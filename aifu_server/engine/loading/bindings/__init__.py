"""Maps Python annotations to port types, and Python values to plain values and back."""

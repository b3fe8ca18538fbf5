"""From the record of a step to vectorised machine code, with its noise and its cache."""

"""The steps that need messages: placing new pairs, following swaps, and purifying."""

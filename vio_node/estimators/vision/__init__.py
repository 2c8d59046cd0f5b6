"""What the estimators share about features: their noise, their timing, and which of them move."""

"""The frequency estimators, one for each stage, and the numerics that they share. Arrays in, results out."""

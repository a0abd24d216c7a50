"""One module a stage, with the numerics that they share. Arrays in, results out."""

"""The first three stages, and the model of one stretch that they share."""

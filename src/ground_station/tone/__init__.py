"""The first three stages for any sampled tone, at any rate and scale."""

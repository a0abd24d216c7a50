"""The timing model: a slowly changing quantity, the spin phase or the gain, as a trend, a random walk and steps.

The method is pulsar timing's. Nothing here knows of harmonics: the data come as normal equations for the values at
a few hundred knots.
"""

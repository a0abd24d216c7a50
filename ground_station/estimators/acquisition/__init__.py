"""Acquisition: the search for the right minimum from a cold start.

The waveform repeats each polhode period, so data one period apart differ only by the spin that has passed:

1. the period is the lag at which the harmonics' sizes repeat (`period`);
2. the phase turned over that lag gives the decay rate, and f_z modulo f_p (`lock`);
3. the harmonics' mean frequency picks the multiple of f_p (also `lock`).

A narrow polhode's period comes from a periodogram instead (`swing`), which also says when no polhode shows at all.
Each step says when the data leave it undecided.
"""

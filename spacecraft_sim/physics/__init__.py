"""The physics that makes the converter's counts: rotor → flux → waveform → readout."""

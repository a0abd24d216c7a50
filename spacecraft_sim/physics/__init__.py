"""From the rotor to the converter's counts: rotor → flux → waveform → readout."""

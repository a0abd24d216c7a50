"""The simulated spacecraft: rotor, trapped flux, readout, onboard FFT, schedule and downlink."""

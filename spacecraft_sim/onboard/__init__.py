"""What the flight computer does: when to take data, and the FFT."""

"""Getting every packet to the ground: the transmitter, what it still owes, and the radio's faults."""

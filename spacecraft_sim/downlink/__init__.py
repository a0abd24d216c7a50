"""Getting every packet to the ground: the transmitter, the acknowledgements, the recorder and the radio's faults."""

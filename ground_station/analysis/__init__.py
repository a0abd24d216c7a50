"""Running the stages on what the archive holds. Its being slow or failing never costs a packet."""

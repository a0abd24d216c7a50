"""The MQTT connection, broker addresses, and the index sets that acknowledgements are made of."""

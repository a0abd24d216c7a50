"""What crosses the link: packets, messages, topics, recordings and the MQTT connection."""

"""The MQTT connection, broker addresses, and the running of a service's tasks."""

"""What a person touches: command line, demo, embedded broker, dashboard and pytest plugin."""

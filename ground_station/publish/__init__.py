"""What subscribers see: retained values, histories and the status."""

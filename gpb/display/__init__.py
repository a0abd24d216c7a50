"""What the terminal, the report and the dashboard share: numbers, words, tables and curves."""

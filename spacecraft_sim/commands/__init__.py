"""Taking commands: what each does, the record of them, and keeping that record through a restart."""

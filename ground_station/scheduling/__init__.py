"""Which update or survey comes next, and the processes that run them. Mission time decides, and no wall clock."""

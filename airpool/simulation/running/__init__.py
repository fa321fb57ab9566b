"""Running a scenario in chunks of rounds, on workers."""

"""What every layer needs: errors, settings, files, random streams and processes."""

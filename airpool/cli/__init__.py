"""The command line: arguments, commands, and what is printed."""

from airpool.cli.arguments import main

__all__ = ["main"]

"""Streams of rounds, in which sensors and server keep their lock and their channels."""

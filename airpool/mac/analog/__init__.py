"""Coherent AirPooling."""

"""Meshes, pictures and views."""

"""Non-coherent pooling: sensors send energies, and the server measures their sum."""

"""Where features come from: files, generators, meshes, pictures and the MVCNN."""

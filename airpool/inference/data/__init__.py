"""Reading meshes, point clouds and pictures, and turning them into data sets of views."""

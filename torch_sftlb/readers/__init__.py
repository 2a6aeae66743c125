"""Users' arrays, data frames, graphs and meshes as plain tensors. Their libraries stay optional."""

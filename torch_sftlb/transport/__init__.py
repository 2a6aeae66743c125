"""Distances between weighted point clouds. Nothing here knows of spaces or quadrature."""

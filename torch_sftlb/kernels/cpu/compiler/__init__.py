"""How the loops are compiled and cached, and the instructions that they are written in."""

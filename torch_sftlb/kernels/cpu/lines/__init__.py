"""Transport between measures on the line."""

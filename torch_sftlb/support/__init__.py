"""What every layer needs from Python and torch. Nothing here knows the mathematics."""

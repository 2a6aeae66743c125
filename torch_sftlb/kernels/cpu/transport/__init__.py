"""The network simplex, and the search for GW plans that is built on it."""

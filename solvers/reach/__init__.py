"""Steps sets of states through time. It knows graphs, and nothing of control."""

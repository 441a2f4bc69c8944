"""The graph, and the back ends that decide a claim about it. Internal: only what `certify` exports is public."""

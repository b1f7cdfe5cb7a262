"""The natural figure for each observable. The only place that imports matplotlib; it needs no display."""

"""Plan a run, carry it out, and estimate its cost."""

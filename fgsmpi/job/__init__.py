"""From a file or a dict to a validated, frozen Job."""

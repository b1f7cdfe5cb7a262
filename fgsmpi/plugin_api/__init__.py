"""What plugins see: typed options, protocols, hooks, and the checks on what they return."""

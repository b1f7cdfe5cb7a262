"""From weighted packets to values with error bars."""

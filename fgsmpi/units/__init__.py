"""Units: reading numbers that have them, and converting results and messages for display."""

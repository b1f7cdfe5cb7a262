"""Names and limits that every part shares."""

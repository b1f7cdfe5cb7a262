"""The formula language: parsed, differentiated and expanded, never evaluated as Python."""

"""Speed and accuracy, measured. docs/performance.md and docs/validation.md hold the figures."""

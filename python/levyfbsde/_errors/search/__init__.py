"""The search for sizes at which an estimate meets a tolerance. docs/errors.md has its mathematics."""

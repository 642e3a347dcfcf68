"""The search for sizes at which an estimate meets a tolerance. See docs/internals/search.md."""

"""The functions that users call. Each checks its arguments and directs the layers below."""

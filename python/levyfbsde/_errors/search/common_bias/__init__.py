"""What all levels of a search may get wrong together, measured apart from them."""

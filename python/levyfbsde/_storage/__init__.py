"""Files, pickles, and the formats of earlier releases."""

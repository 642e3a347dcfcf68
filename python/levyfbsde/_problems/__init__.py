"""The equations that the user states, and the one description of them that other layers read."""

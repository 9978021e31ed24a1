"""Code that exists only to suit XLA: its settings, and faster forms of what it runs slowly."""

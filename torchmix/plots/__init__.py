"""Pictures. They are drawn on plain Matplotlib figures, with no window and no global state."""

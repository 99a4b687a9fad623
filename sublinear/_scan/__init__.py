"""The scan primitive: its interfaces, and its shelves, layouts and tuning in memory."""

"""Searches among the terminals: through a k-d tree in low dimensions, and else by scans."""

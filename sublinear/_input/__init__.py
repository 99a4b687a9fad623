"""The door: whatever a user passes becomes checked items, stored rows or a network."""

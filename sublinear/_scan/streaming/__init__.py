"""The scan primitive on stored rows, in few passes and bounded memory."""

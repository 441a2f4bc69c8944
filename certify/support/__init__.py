"""What every layer needs: reading text, and refusing bad arguments and paths."""

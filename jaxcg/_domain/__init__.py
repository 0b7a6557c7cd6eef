"""Where x may go."""

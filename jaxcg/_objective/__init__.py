"""The user's functions, traced and seen as functions of vectors."""

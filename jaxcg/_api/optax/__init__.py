"""The optax front end."""

"""What training minimises, with the true channels or without them."""

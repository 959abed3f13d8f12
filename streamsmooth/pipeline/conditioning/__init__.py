"""What happens to a field's samples on their way through its filters."""

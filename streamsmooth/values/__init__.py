"""What counts as a number, a time, a duration, a name or an array, decided once for every input."""

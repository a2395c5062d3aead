"""What every maker is made of: the book, its sums, the limits and the halt."""

"""What to send and what the answers mean, as tasks that leave the waiting to their runner."""

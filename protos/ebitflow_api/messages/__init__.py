"""What is said: schedules, and the sums by which both sides judge pairs. No I/O."""
